// The fluid submodel for one stay: a line with one breakpoint.
data {
  int<lower=2> n;
  vector[n] time;
  vector[n] litres;
  real slope_shape, slope_rate, start_mean, start_sd, break_shape, fluid_noise_sd;
}
parameters {
  real<lower=0> start;
  real<lower=0> slope_before;
  real<lower=0> slope_after;
  real<lower=0, upper=1> share;
  real<lower=0> sigma;
}
transformed parameters {
  real breakpoint = time[1] + share * (time[n] - time[1]);
}
model {
  vector[n] early = fmin(time, breakpoint);
  start ~ lognormal(start_mean, start_sd);
  slope_before ~ gamma(slope_shape, slope_rate);
  slope_after ~ gamma(slope_shape, slope_rate);
  share ~ beta(break_shape, break_shape);
  sigma ~ normal(0, fluid_noise_sd);
  litres ~ normal(start + slope_before * early + slope_after * (time - early), sigma);
}

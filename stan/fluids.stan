// The fluid submodel for one stay: a line with one breakpoint.
data {
  int<lower=2> n;
  vector[n] time;
  vector[n] litres;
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
  start ~ lognormal(1.61, 0.47);
  slope_before ~ gamma(1.53, 0.24);
  slope_after ~ gamma(1.53, 0.24);
  share ~ beta(5, 5);
  sigma ~ normal(0, 5);
  litres ~ normal(start + slope_before * early + slope_after * (time - early), sigma);
}

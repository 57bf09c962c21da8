// The P/F submodel for one stay. Stays share no parameter, so each is best sampled alone.
data {
  int<lower=1> n;
  int<lower=2> k;
  matrix[n, k] basis;  // A column of ones, then the B-splines.
  vector[n] pf;        // Standardised.
  real<lower=0> curve_sd;
  real<lower=0> walk_sd;
  real<lower=0> noise_sd;
}
parameters {
  real intercept;
  vector[k - 1] level;  // Intercept plus coefficient, which the data pin down more directly.
  real<lower=0> omega;
}
transformed parameters {
  vector[k] coefficients = append_row(intercept, level - intercept);
}
model {
  intercept ~ normal(0, curve_sd);
  coefficients[2] ~ normal(0, walk_sd);
  coefficients[3:] ~ normal(coefficients[2:(k - 1)], walk_sd);
  omega ~ normal(0, noise_sd);
  pf ~ student_t(5, basis * coefficients, omega);
}

// The P/F submodel for one stay. Stays share no parameter, so each is best sampled alone.
data {
  int<lower=1> n;
  int<lower=2> k;
  matrix[n, k] basis;  // A column of ones, then the B-splines.
  vector[n] pf;        // Standardised.
  real<lower=0> curve_sd;
  real<lower=0> walk_sd;
  real<lower=0> walk_tail;  // One over the steps' degrees of freedom. Zero makes them normal.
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
  vector[k - 1] steps = coefficients[2:] - append_row(0, coefficients[2:(k - 1)]);
  intercept ~ normal(0, curve_sd);
  if (walk_tail == 0) {
    steps ~ normal(0, walk_sd);
  } else {
    steps ~ student_t(1 / walk_tail, 0, walk_sd);
  }
  omega ~ normal(0, noise_sd);
  pf ~ student_t(5, basis * coefficients, omega);
}

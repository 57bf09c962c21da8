// middle.stan, joined by hand to its neighbour.
transformed data {
  vector[30] dose = linspaced_vector(30, -1, 1);
  array[30] int group;
  vector[30] y;
  for (i in 1:30) {
    group[i] = 1 + i % 3;
    y[i] = 0.3 * group[i] + dose[i] + 2 * sin(i * i);
  }
}
parameters { vector[3] x; vector[2] beta; real<lower=0> sigma; }
model {
  x ~ std_normal();
  x ~ normal(0, 5);
  beta ~ normal(0, 2);
  sigma ~ normal(0, 3);
  y ~ student_t(4, beta[1] + beta[2] * dose + x[group], sigma);
}

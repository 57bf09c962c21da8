// middle.stan, joined by hand to its neighbours.
transformed data {
  vector[30] dose = linspaced_vector(30, -1, 1);
  array[30] int group;
  vector[30] y;
  for (i in 1:30) {
    group[i] = 1 + i % 3;
    y[i] = 0.3 * group[i] + dose[i] + 2 * sin(i * i);
  }
}
parameters { vector[2] x; vector[1] z; vector[2] beta; real<lower=0> sigma; }
model {
  append_row(x, z) ~ std_normal();
  append_row(x, z) ~ normal(0, 5);
  beta ~ normal(0, 2);
  sigma ~ normal(0, 3);
  y ~ student_t(4, beta[1] + beta[2] * dose + append_row(x, z)[group], sigma);
}

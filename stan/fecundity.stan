// The fecundity submodel for little owls. The yearly Poisson counts add up to one.
data {
  real<lower=0> breeders;
  int<lower=0> chicks;
}
parameters {
  real<lower=0, upper=10> rho;
}
model {
  chicks ~ poisson(rho * breeders);
}

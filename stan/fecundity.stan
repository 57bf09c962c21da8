// The fecundity submodel for little owls. The yearly Poisson counts add up to one.
data {
  real<lower=0> breeders;
  int<lower=0> chicks;
  real<lower=0> most_chicks;
}
parameters {
  real<lower=0, upper=most_chicks> rho;
}
model {
  chicks ~ poisson(rho * breeders);
}

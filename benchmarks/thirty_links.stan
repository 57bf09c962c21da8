parameters { vector[30] x; vector[30] u; }
model { x ~ std_normal(); u ~ normal(x, 1); u ~ normal(0, 3); }

// North Sea cod as a state-space model for TMB, with the structure of SAM. The states are log N and log F.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
  DATA_MATRIX(M);  // by age and year
  DATA_MATRIX(spawning_weight);
  DATA_VECTOR(start);
  DATA_IVECTOR(fleet);  // by observation: 0 for the catch, and 1 or 2 for a survey
  DATA_IVECTOR(year);
  DATA_IVECTOR(age);
  DATA_VECTOR(log_seen);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_sd);  // sF1, sF2, sR, sN, sC1, sC2, sC3, sA1, sA2, sB1, sB2
  PARAMETER(logit_rho);
  PARAMETER_VECTOR(log_scale);
  PARAMETER_MATRIX(lN);
  PARAMETER_MATRIX(lF);
  int A = lN.rows(), Y = lN.cols();
  vector<Type> sd = exp(log_sd), sd_F(A), ssb(Y), fbar(Y);
  matrix<Type> F = lF.array().exp(), Z = M + F;
  for (int a = 0; a < A; a++) sd_F(a) = sd(a > 0);
  auto steps = density::VECSCALE(density::AR1(invlogit(logit_rho)), sd_F);
  Type nll = 0;
  for (int a = 0; a < A; a++) nll -= dnorm(lF(a, 0), Type(-1), Type(3), true) + dnorm(lN(a, 0), start(a), Type(3), true);
  for (int y = 1; y < Y; y++) {
    nll += steps(vector<Type>(lF.col(y) - lF.col(y - 1)));
    for (int a = 0; a < A; a++) {
      Type expected = a ? lN(a - 1, y - 1) - Z(a - 1, y - 1) : lN(0, y - 1);
      if (a == A - 1) expected = log(exp(expected) + exp(lN(a, y - 1) - Z(a, y - 1)));
      nll -= dnorm(lN(a, y), expected, sd(2 + (a > 0)), true);
    }
  }
  for (int i = 0; i < log_seen.size(); i++) {
    int a = age(i), y = year(i), f = fleet(i);
    Type expected = lN(a, y), z = Z(a, y);
    if (f) expected += log_q(a + 5 * (f - 1)) - (f == 1 ? 0.125 : 0.625) * z;
    else expected += lF(a, y) + log((1 - exp(-z)) / z) - (y >= 30 && y < 43 ? log_scale(y - 30) : Type(0));
    nll -= dnorm(log_seen(i), expected, sd(f ? 5 + 2 * f + (a > 0) : 4 + std::min(a, 2)), true);
  }
  for (int y = 0; y < Y; y++) {
    ssb(y) = (lN.col(y).array().exp() * spawning_weight.col(y).array()).sum();
    fbar(y) = (F(1, y) + F(2, y) + F(3, y)) / 3;
  }
  ADREPORT(ssb);
  ADREPORT(fbar);
  return nll;
}

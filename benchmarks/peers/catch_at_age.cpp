// The model of examples/catch_at_age.toml for TMB.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(log_landings);
  DATA_MATRIX(samples);  // by age and year
  DATA_MATRIX(log_survey);
  DATA_VECTOR(weight);
  DATA_VECTOR(mature);
  PARAMETER_VECTOR(log_R);
  PARAMETER_VECTOR(log_F);
  PARAMETER_VECTOR(log_start);
  PARAMETER_VECTOR(log_others);  // a50, steepness, q, sd
  int A = weight.size(), Y = log_R.size();
  vector<Type> others = exp(log_others), selected(A), N(A), ssb(Y);
  for (int a = 0; a < A; a++) selected(a) = 1 / (1 + exp(-others(1) * (a + 1 - others(0))));
  N.tail(A - 1) = exp(log_start);
  Type nll = 0;
  for (int y = 0; y < Y; y++) {
    N(0) = exp(log_R(y));
    vector<Type> F = exp(log_F(y)) * selected, Z = F + Type(0.2), left = N * exp(-Z), caught = (N - left) * F / Z;
    ssb(y) = (N * weight * mature).sum();
    nll -= dnorm(log_landings(y), log((caught * weight).sum()), Type(0.05), true);
    nll -= dmultinom(vector<Type>(samples.col(y)), vector<Type>(caught / caught.sum()), true);
    for (int a = 0; a < A; a++) nll -= dnorm(log_survey(a, y), log_others(2) + log(N(a)), others(3), true);
    for (int a = 1; a < A; a++) N(a) = left(a - 1);
    N(A - 1) += left(A - 1);
  }
  ADREPORT(ssb);
  return nll;
}

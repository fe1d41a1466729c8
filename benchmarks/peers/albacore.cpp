// Albacore as a state-space model for TMB. The states are the logarithms of B/K.
#include <TMB.hpp>

template <class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(landings);
  DATA_VECTOR(log_index);
  DATA_SCALAR(sigma);
  PARAMETER(log_r);
  PARAMETER(log_K);
  PARAMETER(log_q);
  PARAMETER(log_tau);
  PARAMETER_VECTOR(z);
  Type r = exp(log_r), K = exp(log_K), tau = exp(log_tau);
  Type nll = -dnorm(z(0), Type(0), sigma, true);
  for (int t = 1; t < z.size(); t++) {
    Type share = exp(z(t - 1));
    nll -= dnorm(z(t), log(share + r * share * (1 - share) - landings(t - 1) / K), sigma, true);
  }
  for (int t = 0; t < z.size(); t++) nll -= dnorm(log_index(t), log_q + log_K + z(t), tau, true);
  return nll;
}

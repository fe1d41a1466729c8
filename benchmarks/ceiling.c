/* The ceiling: fixed-step RK4 with GCC vector types. Compile with -DMODEL=... -DVECTORS=... -DSTATES=...
 * For single precision, add -DSINGLE -fsingle-precision-constant. */
#include <stdint.h>
#include <string.h>

#ifdef __AVX512F__
#define BYTES 64
#elif defined __AVX__
#define BYTES 32
#else
#define BYTES 16
#endif
#define WIDTH (BYTES / (int)sizeof(number))
#define LANES (WIDTH * VECTORS)
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("GCC unroll 10") for (int i = 0; i < (n); i++)

/* The exponential has a polynomial of the same degree as that of fastfish, and is zero below `LEAST`. */
#ifdef SINGLE
typedef float number;
typedef int32_t whole __attribute__((vector_size(BYTES)));
enum { DIGITS = 23, BIAS = 127, DEGREE = 5, LEAST = -87 };
#else
typedef double number;
typedef int64_t whole __attribute__((vector_size(BYTES)));
enum { DIGITS = 52, BIAS = 1023, DEGREE = 9, LEAST = -708 };
#endif
typedef number real __attribute__((vector_size(BYTES)));

INLINE real vector_exp(real x) {
    const number rounder = 1.5 * (1L << DIGITS) + BIAS;
    const number series[] = {1, 1, 0.5, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880};
    real biased = x * 1.4426950408889634 + rounder, r = x - (biased - rounder) * 0.6931471805599453;
    real p = r * series[DEGREE] + series[DEGREE - 1];
    EACH(i, DEGREE - 1) p = p * r + series[DEGREE - 2 - i];
    return p * (real)(((whole)biased << (int)DIGITS) & (x > (number)LEAST));
}

INLINE void lorenz(number t, const real *s, const real *p, real *k) {
    k[0] = p[0] * (s[1] - s[0]);
    k[1] = s[0] * (p[2] - s[2]) - s[1];
    k[2] = s[0] * s[1] - p[1] * s[2];
}

INLINE void prawn(number t, const real *s, const real *p, real *k) {
    real x = vector_exp(s[0]), z = vector_exp(s[2]), crowd = 1 / (20 + x);
    k[0] = (4.98 - p[1] - 0.1 * p[0]) - 0.05 * x - p[2] * z * crowd;
    k[1] = s[1] * (4.9 - 0.03 * s[1]) + p[1] * x;
    k[2] = 1.45 - 0.015 * z + 0.05 * x * crowd;
}

INLINE void victoria(number t, const real *s, const real *p, real *k) {
    real e1 = p[1] * 8e4 + vector_exp(s[4]), e2 = p[1] * (0.65 / 2.4e-5) + vector_exp(s[5]);
    real eaten = s[0] * s[1] / (s[0] + 6e4);
    k[0] = s[0] * (0.4 - s[0] * (0.8 / 6e5) - 5e-6 * e1) - 5e-6 * eaten + p[0] * s[2];
    k[1] = s[1] * (0.25 - s[1] * (0.65 / 5e5) - 1.2e-5 * e2) + 3e-6 * eaten + p[0] * s[3];
    k[2] = s[2] * (0.8 - p[0] - s[2] * (0.9 / 6e5));
    k[3] = s[3] * (0.8 - p[0] - s[3] * (0.9 / 5e5));
    k[4] = (1 - p[2]) * 3.75e-4 * s[0] - 50;
    k[5] = (1 - p[2]) * 1.008e-3 * s[1] - 60;
    k[6] = vector_exp((real){0} - 0.05 * t) * ((3.75e-3 * s[0] - 500) * e1 + (8.4e-3 * s[1] - 500) * e2);
}

void run(const number *start, const number *points, long count, double step_length, long steps, number *out) {
    const number h = step_length;
    for (long first = 0; first < count; first += LANES) {
        real y[VECTORS][STATES], p[VECTORS][3], z[VECTORS][STATES], k[VECTORS][STATES], sum[VECTORS][STATES];
        EACH(v, VECTORS) {
            EACH(i, STATES) y[v][i] = (real){0} + start[i];
            EACH(i, 3) memcpy(&p[v][i], points + i * count + first + v * WIDTH, sizeof(real));
        }
        for (long step = 0; step < steps; step++) {
            number t = step * h;
            EACH(v, VECTORS) MODEL(t, y[v], p[v], sum[v]);
            EACH(v, VECTORS) EACH(i, STATES) z[v][i] = y[v][i] + h / 2 * sum[v][i];
            EACH(stage, 2) {
                EACH(v, VECTORS) MODEL(t + h / 2, z[v], p[v], k[v]);
                EACH(v, VECTORS) EACH(i, STATES) {
                    sum[v][i] += 2 * k[v][i];
                    z[v][i] = y[v][i] + (stage ? h : h / 2) * k[v][i];
                }
            }
            EACH(v, VECTORS) MODEL(t + h, z[v], p[v], k[v]);
            EACH(v, VECTORS) EACH(i, STATES) y[v][i] += h / 6 * (sum[v][i] + k[v][i]);
        }
        EACH(v, VECTORS) EACH(i, STATES) memcpy(out + i * count + first + v * WIDTH, &y[v][i], sizeof(real));
    }
}

/* Nothing but fused multiply-adds: 12 * WIDTH * 2 operations a round. */
number peak(long rounds, number a) {
    real x[12], total = {0};
    for (int i = 0; i < 12; i++) x[i] = (real){0} + (number)i * a;
    for (long round = 0; round < rounds; round++) _Pragma("GCC unroll 12") for (int i = 0; i < 12; i++) x[i] = x[i] * a + a;
    for (int i = 0; i < 12; i++) total += x[i];
    return total[0];
}

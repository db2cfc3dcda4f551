/* Randomized Euler for the equations of problems.py, with paths as SIMD lanes and inline draws. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define LANES 64
#define GOLDEN 0x9E3779B97F4A7C15ull

static inline uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}

/* AVX2 cannot convert vectors of 64-bit integers, so the bits are made a float from 1 to 2. */
static inline double uniform(uint64_t z) {
    union { uint64_t bits; double value; } number = {(z >> 12) | 0x3FF0000000000000ull};
    return number.value - (1 - 0x1p-53);
}

/* x, z and the slope f are indexed [component]. */
#define SOLVER(name, D, SEGMENTS, SLOPE, ...)                                           \
    void name(long N, long paths, double *ends) {                                       \
        const double h = 1.0 / N, history[D] = {__VA_ARGS__};                           \
        double(*past)[D][LANES] = aligned_alloc(64, N * sizeof *past), y[D][LANES];     \
        uint64_t state[LANES];                                                          \
        for (long first = 0; first < paths; first += LANES) {                           \
            for (int l = 0; l < LANES; l++) state[l] = mix((first + l + 1) * GOLDEN);   \
            for (long k = 0; k < N; k++)                                                \
                for (int i = 0; i < D; i++)                                             \
                    for (int l = 0; l < LANES; l++) past[k][i][l] = y[i][l] = history[i]; \
            for (int j = 0; j < SEGMENTS; j++)                                          \
                for (long k = 0; k < N; k++)                                            \
                    for (int l = 0; l < LANES; l++) {                                   \
                        double u = uniform(mix(state[l] += GOLDEN));                    \
                        double t = j + (k + u) * h, x[D], z[D], f[D];                   \
                        for (int i = 0; i < D; i++) x[i] = y[i][l], z[i] = past[k][i][l]; \
                        SLOPE;                                                          \
                        for (int i = 0; i < D; i++)                                     \
                            past[k][i][l] = x[i], y[i][l] = x[i] + h * f[i];            \
                    }                                                                   \
            for (int i = 0; i < D; i++)                                                 \
                for (int l = 0; l < LANES; l++) ends[i * paths + first + l] = y[i][l];  \
        }                                                                               \
        free(past);                                                                     \
    }

SOLVER(example_5_1, 1, 6,
       double size = pow(fabs(z[0]), 0.5);
       f[0] = pow(j + 1 - t, -1 / 2.1) * (x[0] + 0.01 * size + sin(10 * x[0]) * cos(100 * size)),
       1.0)

SOLVER(example_5_3, 1, 2, f[0] = 3 * z[0] * sin(256 * t), 1.0)

SOLVER(system_of_three, 3, 4,
       f[0] = -x[0] + z[1] * sin(256 * t);
       f[1] = x[0] * z[2] - x[1] * exp(-z[0] * z[0]);
       f[2] = cos(x[1]) - x[2] * z[0] * z[0],
       1.0, 0.5, 0.2)

/* The lossy passes' hot loops. Host only. */
#include <stddef.h>
#include <stdint.h>

/* Cuts `count` sorted points into `clusters` runs with the least weighted squared error, and
 * writes where each run starts. `mass` and `moment` are running sums of weight and of weight
 * times value, with count + 1 entries. With `whole`, a run's centre must be a whole number.
 * `costs` (2 * (count + 1)) and `cuts` (clusters * (count + 1)) are working memory. */
void tflpack_cluster(const double *mass, const double *moment, int count, int clusters, int whole,
                     double *costs, int32_t *cuts, int32_t *starts);

/* Chooses a level for each weight, to minimise e'He plus the levels' prices, row by row.
 * Each row has its own `level_count` (at most 256) ascending levels, and prices of 0 or more.
 * `factor` is lower triangular with factor * factor' = H; both are NULL for the identity.
 * `sweeps` counts the rounds of revisiting each weight. `scratch` holds one row. */
void tflpack_round_rows(const float *targets, const float *levels, const float *prices,
                        const float *hessian, const float *factor, size_t rows, size_t columns,
                        size_t level_count, int sweeps, float *scratch, uint8_t *choices);

/* Dependent quantization: writes the sequence of multiples, from state 0, that is nearest to
 * `targets` in squared error. Targets count in steps, and are below 2^30 in magnitude.
 * `parities` (count) is working memory. */
void tflpack_trellis(const double *targets, size_t count, uint8_t *parities, int32_t *steps);

/* The kernel's functions. None of them touches a Python object, allocates, or keeps state.
 *
 * Each has a twin in Python, which is named above it and is the reference for what it does.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Frames are read in place, which takes a little-endian processor."
#endif

/* On x86-64 such a function is compiled twice, and the loader takes the one that the processor can
 * run. Clang 14 fails to link such functions. Every aarch64 processor has NEON, so there one
 * version is enough. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#define VECTORS (__builtin_cpu_supports("avx2") ? "AVX2" : "SSE2")
#elif defined(__aarch64__)
#define VECTORISED
#define VECTORS "NEON"
#else
#define VECTORISED
#define VECTORS "the compiler's default instructions"
#endif

/* port.c: firmware_bridge/transports/serial_gathering.py */

struct demand {
    uint8_t ends[2]; /* either of these bytes ends a record */
    long long records, last_records;
    double round_s, pause_s, patience_s;
};

struct progress {
    double arrived, next_read_at;
    long long records;
};

size_t gather(int port, int stop, const struct demand *demand, struct progress *progress,
              uint8_t *data, size_t capacity);

/* frames.c: firmware_bridge/protocols/{cobs,frames}.py and firmware_bridge/health/scaling.py */

enum { HEADER_BYTES = 12, CRC_BYTES = 4 };

void prepare_crc(void);
size_t decode_cobs(const uint8_t *record, size_t size, uint8_t *decoded);
size_t following_frames(const uint8_t *data, size_t size, const uint8_t *header, size_t row_bytes,
                        size_t most_rows, uint8_t *samples, size_t *rows);
void scale_counts(const int16_t *counts, size_t rows, size_t channels, const double *scales,
                  const double *offsets, float *samples);

/* lines.c: firmware_bridge/protocols/lines.py */

size_t read_table(const char *text, size_t size, size_t width, size_t longest_line, double *values);

/* features.c: edge/dsp/features.py */

enum { MEAN, PEAK, VARIANCE, STD, RMS, IMPULSE, CLEARANCE, SHAPE, CREST, KURTOSIS, SKEWNESS,
       STATISTICS };

void describe(const float *samples, size_t n, bool with_clearance, const float *taper,
              float *statistics, float *tapered);
void band_levels(const float *parts, const int64_t *edges, size_t bands, float *levels);

/* averages.c: edge/averages.py */

enum { FEWEST_AVERAGES = 4, MOST_VIEWS = 16 };

struct bank {
    size_t averages, columns, stride;
    double settled;
    const double *rates, *baseline_rates; /* one for each average */
    const double *rise, *fall, *wander;   /* (views, columns), and one for each column */
};

void track(const struct bank *bank, const double *residuals, size_t rows, double limit,
           double *state, double *errors);

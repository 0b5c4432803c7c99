/* Turns binary frames into samples: undoes COBS, checks the CRC, and scales. */

#include "kernel.h"

#include <string.h>
#ifdef __aarch64__
#include <sys/auxv.h>
#elif defined(__x86_64__)
#include <immintrin.h>
#endif

enum { LONGEST_RUN = 254, INDEX_AT = 8 };
static const uint32_t CRC_POLYNOMIAL = 0xEDB88320, CRC_RESIDUE = 0x2144DF1C;

/* What a byte adds to a CRC-32 when this many more follow it, so that eight are taken at once. */
static uint32_t crc_table[8][256];
static bool has_crc_instruction __attribute__((unused));

void prepare_crc(void)
{
    for (unsigned byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int following = 0; following < 8; following++) {
            for (int bit = 0; bit < 8; bit++)
                crc = crc >> 1 ^ (crc & 1) * CRC_POLYNOMIAL;
            crc_table[following][byte] = crc;
        }
    }
#ifdef __aarch64__
    has_crc_instruction = getauxval(AT_HWCAP) & HWCAP_CRC32;
#elif defined(__x86_64__)
    has_crc_instruction = __builtin_cpu_supports("pclmul");
#endif
}

static uint32_t crc_of_word(uint32_t crc, uint64_t word)
{
#ifdef __aarch64__
    if (has_crc_instruction) {
        __asm__ volatile(".arch_extension crc\ncrc32x %w0, %w0, %x1" : "+r"(crc) : "r"(word));
        return crc;
    }
#endif
    uint32_t next = 0;
    for (int byte = 7; byte >= 0; byte--)
        next ^= crc_table[7 - byte][(uint8_t)((byte < 4 ? word ^ crc : word) >> 8 * byte)];
    return next;
}

#ifdef __x86_64__
/* Return the CRC's register after some blocks of 16 bytes. Each half of a block is multiplied by
 * the power of x, modulo the polynomial, that moves it onto the next block: x^160 and x^96. */
__attribute__((target("pclmul"))) static uint32_t crc_of_blocks(const uint8_t *data, size_t size)
{
    const __m128i powers = {0x1751997D0, 0x0CCAA009E};
    __m128i sum = _mm_loadu_si128((const void *)data) ^ (__m128i){UINT32_MAX, 0};
    for (size_t at = sizeof sum; at < size; at += sizeof sum)
        sum = _mm_clmulepi64_si128(sum, powers, 0x00) ^ _mm_clmulepi64_si128(sum, powers, 0x11)
            ^ _mm_loadu_si128((const void *)(data + at));
    return crc_of_word(crc_of_word(0, sum[0]), sum[1]);
}
#endif

static uint32_t crc32(const uint8_t *data, size_t size)
{
    uint32_t crc = ~0u;
#ifdef __x86_64__
    size_t in_blocks = size / 16 * 16;
    if (has_crc_instruction && in_blocks) {
        crc = crc_of_blocks(data, in_blocks);
        data += in_blocks;
        size -= in_blocks;
    }
#endif
    for (uint64_t word; size >= sizeof word; data += sizeof word, size -= sizeof word) {
        memcpy(&word, data, sizeof word);
        crc = crc_of_word(crc, word);
    }
    while (size--)
        crc = crc >> 8 ^ crc_table[0][(uint8_t)crc ^ *data++];
    return ~crc;
}

/* Return the decoded size, or 0 for a damaged record. `decoded` has room for `size` bytes. */
size_t decode_cobs(const uint8_t *record, size_t size, uint8_t *decoded)
{
    size_t length = 0, start = 1;
    memcpy(decoded, record, size);
    for (size_t at = 0; at < size;) {
        size_t step = record[at];
        if (!step || step > size - at)
            return 0;
        decoded[at] = 0;
        at += step;
        if (step > LONGEST_RUN || at == size) { /* no zero belongs here, so the gap is closed */
            memmove(decoded + length, decoded + start, at - start);
            length += at - start;
            start = at + 1;
        }
    }
    return length;
}

/* Return the bytes of `data` that were taken. `samples` has room for `size` bytes. */
size_t following_frames(const uint8_t *data, size_t size, const uint8_t *header, size_t row_bytes,
                        size_t most_rows, uint8_t *samples, size_t *rows)
{
    uint32_t index;
    memcpy(&index, header + INDEX_AT, sizeof index);
    size_t taken = 0;
    *rows = 0;
    for (const uint8_t *end; (end = memchr(data + taken, 0, size - taken)); taken = end + 1 - data) {
        if (end == data + taken)
            continue;
        /* The samples so far are shorter than their records, so the frame fits behind them. */
        uint8_t *frame = samples + *rows * row_bytes;
        size_t length = decode_cobs(data + taken, end - (data + taken), frame);
        if (length < HEADER_BYTES + CRC_BYTES || memcmp(frame, header, INDEX_AT)
            || memcmp(frame + INDEX_AT, &index, sizeof index))
            break;
        size_t sample_bytes = length - HEADER_BYTES - CRC_BYTES, count = sample_bytes / row_bytes;
        if (sample_bytes % row_bytes || count > most_rows || crc32(frame, length) != CRC_RESIDUE)
            break;
        memmove(frame, frame + HEADER_BYTES, sample_bytes);
        *rows += count;
        index += count;
    }
    return taken;
}

static inline void scale_channel(const int16_t *counts, size_t rows, size_t channels, double scale,
                                 double offset, float *samples)
{
    for (size_t row = 0; row < rows; row++)
        samples[row] = (float)(counts[row * channels] * scale) + offset;
}

/* Scale `counts`, (rows, channels), into `samples`, (channels, rows). */
VECTORISED void scale_counts(const int16_t *counts, size_t rows, size_t channels,
                             const double *scales, const double *offsets, float *samples)
{
    for (size_t at = 0; at < channels; at++, counts++, samples += rows)
        if (channels == 3) /* the compiler vectorises only a stride that it knows */
            scale_channel(counts, rows, 3, scales[at], offsets[at], samples);
        else
            scale_channel(counts, rows, channels, scales[at], offsets[at], samples);
}

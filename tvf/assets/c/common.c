/* Written by `tvf export-c`; see tvf.h. Do not compile with -ffast-math, which drops the check for NaN.
 *
 * The hot loops name their sums and sections one by one, because -O2 unrolls nothing, and a value stays in a
 * register only if it has a name. TVF_WIDTH is the room that an array has, and WIDTH is how much of it is used. */
#include "tvf.h"

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define LN_2 0.693147181f
#define LN_10 2.302585093f
#define PI 3.14159265358979323846
#define PADDED(count) (((count) + 7) / 8 * 8) /* a layer writes its outputs eight at a time */
$constants
/* a * b + c, as one instruction where the processor has one. Under -std=c99, GCC fuses nothing unless told to. */
#if defined FP_FAST_FMAF || defined __FP_FAST_FMAF
#define MAC(a, b, c) fmaf(a, b, c)
#else
#define MAC(a, b, c) ((a) * (b) + (c))
#endif

static inline float within(float x, float low, float high) { return x > high ? high : x > low ? x : low; }

#if TVF_ANY_RATE /* each state has the tables of its own rate, which tvf_init_at computes */
static inline const tvf_rate *rate_of(const tvf_state *state) { return &state->rate; }

static inline void restart(tvf_state *state) { memset(state, 0, offsetof(tvf_state, rate)); }
#else /* they are constants, which the compiler folds in */
static inline const tvf_rate *rate_of(const tvf_state *state) { return (void)state, &RATE; }

static void restart(tvf_state *state) { memset(state, 0, sizeof *state); }

int tvf_init_at(tvf_state *state, long hz)
{
    restart(state);
    return hz == TVF_SAMPLE_RATE ? TVF_FRAME : 0;
}
#endif

static inline int at_most_a_frame(const tvf_state *state, int count)
{
    return count > rate_of(state)->frame ? rate_of(state)->frame : count > 0 ? count : 0;
}

/* exp(x) to single precision, for x within 0.35 of zero. */
static inline float small_exp(float x)
{
    return MAC(x, MAC(x, MAC(x, MAC(x, MAC(x, MAC(x, 1.0f / 720, 1.0f / 120), 1.0f / 24), 1.0f / 6), 0.5f), 1.0f), 1.0f);
}

/* The logistic function, in half of the instructions that expf would take: exp(-x) is 2^twos times a small rest. */
static inline float sigmoid(float x)
{
    const float exponent = fabsf(x) < 30.0f ? -x : within(-x, -30.0f, 30.0f); /* the first test is the quicker */
    const int twos = (int)MAC(exponent, 1 / LN_2, 64.5f) - 64;
    const uint32_t bits = (uint32_t)(twos + 127) << 23; /* as IEEE 754 has it */
    float power;
    memcpy(&power, &bits, sizeof power);
    return 1.0f / MAC(power, small_exp(MAC((float)twos, -LN_2, exponent)), 1.0f);
}

/* A value this small is set to zero, long before it turns subnormal. */
static inline float flushed(float x) { return fabsf(x) > 1e-20f ? x : 0.0f; }

/* NaN, infinite, wild and vanishing samples become silence. */
static inline float repaired(float x) { return fabsf(x) <= IMPLAUSIBLE ? flushed(x) : 0.0f; }

static void relu(float *x, int count)
{
    for (int i = 0; i < count; i++) x[i] = x[i] > 0.0f ? x[i] : 0.0f;
}

#define EIGHT(DO, n) DO(n) DO(n + 1) DO(n + 2) DO(n + 3) DO(n + 4) DO(n + 5) DO(n + 6) DO(n + 7)
#define TWENTY_FOUR(DO) EIGHT(DO, 0) EIGHT(DO, 8) EIGHT(DO, 16)
#define START(o) sum[o] = layer[o];
#define ADD(o) sum[o] = MAC(layer[o], *input, sum[o]);
#define STORE(o) y[o] = sum[o];

/* A linear layer, stored in blocks of 24 outputs and then of 8. A block is its biases, then a row for each input.
 * `y` needs room for PADDED(outputs). Returns the next layer. */
static const float *dense(const float *restrict layer, const float *restrict x, int inputs, float *restrict y,
                          int outputs)
{
    for (; outputs > 16; outputs -= 24, y += 24) {
        float sum[24];
        TWENTY_FOUR(START)
        layer += 24;
        for (const float *input = x; input != x + inputs; input++, layer += 24) { TWENTY_FOUR(ADD) }
        TWENTY_FOUR(STORE)
    }
    for (; outputs > 0; outputs -= 8, y += 8) {
        float sum[8];
        EIGHT(START, 0)
        layer += 8;
        for (const float *input = x; input != x + inputs; input++, layer += 8) { EIGHT(ADD, 0) }
        EIGHT(STORE, 0)
    }
    return layer;
}

/* One frame of a fast-weight programmer. `x` and `y` may be the same buffer. Returns the next layer. */
static const float *fwp(const float *layer, const float *x, int inputs, const float *decay, float *memory, float *y)
{
    float h[PADDED(TVF_WIDTH)], written[PADDED(TVF_WIDTH)], both[2 * PADDED(TVF_WIDTH)];
    layer = dense(layer, x, inputs, h, WIDTH);
    relu(h, WIDTH);
    layer = dense(layer, h, WIDTH, written, WIDTH);
    layer = dense(layer, h, WIDTH, both, WIDTH);
    for (int i = 0; i < WIDTH; i++) {
        both[i] = tanhf(both[i]);
        both[WIDTH + i] = memory[i] = decay[i] * memory[i] + written[i];
    }
    layer = dense(layer, both, 2 * WIDTH, h, WIDTH);
    relu(h, WIDTH);
    return dense(layer, h, WIDTH, y, WIDTH);
}

typedef struct {
    float re, im;
} complex_float;

static inline complex_float turned(complex_float z, complex_float by)
{
    return (complex_float){MAC(-z.im, by.im, z.re * by.re), MAC(z.im, by.re, z.re * by.im)};
}

static inline void butterfly(complex_float *low, complex_float *high, complex_float a, complex_float b)
{
    low->re = a.re + b.re, low->im = a.im + b.im;
    high->re = a.re - b.re, high->im = a.im - b.im;
}

/* An FFT of `half` points in place, from bit-reversed order. Each pass over memory does two stages. */
static void transform(const tvf_rate *rate, complex_float *z, int half)
{
    int span = 1;
    if (half & 0x2AAA) { /* an odd number of stages */
        for (complex_float *p = z; p != z + half; p += 2) butterfly(p, p + 1, p[0], p[1]);
        span = 2;
    }
    for (; span < half; span *= 4)
        for (int j = 0; j < span; j++) {
            const int k = j * (half / span);
            const complex_float first = {rate->cosine[k], rate->sine[k]};
            const complex_float second = {rate->cosine[k / 2], rate->sine[k / 2]};
            const complex_float third = turned(first, second);
            for (int i = j; i < half; i += 4 * span) {
                complex_float *const p = z + i, a, b, c, d;
                butterfly(&a, &b, p[0], turned(p[span], first));
                butterfly(&c, &d, turned(p[2 * span], second), turned(p[3 * span], third));
                butterfly(p, p + 2 * span, a, c);
                butterfly(p + span, p + 3 * span, b, (complex_float){d.im, -d.re});
            }
        }
}

static inline float power_of(complex_float z) { return z.re * z.re + z.im * z.im; }

/* Add the power in each bin of the window that begins at `start`, in a ring of `size` samples. */
static void add_power(const tvf_rate *rate, const float *ring, int size, int start, float *power)
{
    const int half = rate->fft / 2;
    complex_float z[TVF_FFT / 2];
    const float *x = ring + start;
    for (int i = 0, reversed = 0; i < half; i++) {
        int bit = half / 2;
        z[reversed].re = x[0] * rate->taper[2 * i];
        z[reversed].im = x[1] * rate->taper[2 * i + 1];
        x = x + 2 == ring + size ? ring : x + 2;
        for (; reversed & bit; bit /= 2) reversed ^= bit;
        reversed |= bit;
    }
    transform(rate, z, half);
    for (int k = 0; k < half / 2; k++) { /* part the even samples' spectrum from the odd ones' */
        const complex_float a = z[k], b = z[(half - k) & (half - 1)], even = {a.re + b.re, a.im - b.im};
        const complex_float odd = {a.im + b.im, b.re - a.re}, twiddle = {rate->cosine[k], rate->sine[k]};
        complex_float low, high;
        butterfly(&low, &high, even, turned(odd, twiddle));
        power[k] += 0.25f * power_of(low);
        power[half - k] += 0.25f * power_of(high);
    }
    power[half / 2] += power_of(z[half / 2]);
}

/* The power in each bin of what linked channels have heard. Their powers are added, since channels in anti-phase
 * would cancel. The sum is brought to the level of the loudest, so that a silent channel changes nothing. */
static void power_spectrum(const tvf_state *states, int channels, int size, int start, float *power)
{
    const int bins = rate_of(states)->fft / 2 + 1;
    float total = 0.0f, loudest = 0.0f;
    memset(power, 0, (size_t)bins * sizeof *power);
    for (int c = 0; c < channels; c++) {
        const float before = total;
        add_power(rate_of(states), states[c].heard, size, start, power);
        if (channels == 1) return;
        total = 0.0f;
        for (int k = 0; k < bins; k++) total += power[k];
        if (total - before > loudest) loudest = total - before;
    }
    for (int k = 0; k < bins && total > 0.0f; k++) power[k] *= loudest / total;
}

void tvf_init(tvf_state *state) { tvf_init_at(state, TVF_SAMPLE_RATE); }

#if TVF_EARS == 1
static void process_mono(tvf_state *state, const float *in, float *out, int count, float alpha)
{
    if (out != in) memmove(out, in, (size_t)count * sizeof *out);
    tvf_process_linked(state, 1, &out, count, alpha);
}

void tvf_process(tvf_state *state, const float *in, float *out, float alpha)
{
    process_mono(state, in, out, rate_of(state)->frame, alpha);
}

void tvf_finish(tvf_state *state, const float *in, float *out, int count, float alpha)
{
    process_mono(state, in, out, at_most_a_frame(state, count), alpha);
    restart(state);
}
#endif

/* Written by `tvf export-c`; see tvf.h. Do not compile with -ffast-math, which drops the check for NaN. */
#include "tvf.h"

#include <math.h>
#include <string.h>

#define PI 3.14159265358979323846
#define HALF (TVF_WINDOW / 2)
$constants
static float sigmoid(float x) { return 1.0f / (1.0f + expf(-x)); }

/* A value this small is set to zero, long before it turns subnormal. */
static float flushed(float x) { return fabsf(x) > 1e-20f ? x : 0.0f; }

/* NaN, infinite, wild and vanishing samples become silence. */
static float repaired(float x) { return fabsf(x) <= (float)IMPLAUSIBLE ? flushed(x) : 0.0f; }

static void relu(float *x, int count)
{
    for (int i = 0; i < count; i++) x[i] = x[i] > 0.0f ? x[i] : 0.0f;
}

/* A linear layer stored as its bias, then one row for each input. Returns the next layer. */
static const float *dense(const float *restrict layer, const float *restrict x, int inputs, float *restrict y,
                          int outputs)
{
    memcpy(y, layer, (size_t)outputs * sizeof *y);
    for (int i = 0; i < inputs; i++) {
        layer += outputs;
        for (int o = 0; o < outputs; o++) y[o] += layer[o] * x[i];
    }
    return layer + outputs;
}

/* One frame of a fast-weight programmer. `x` and `y` may be the same buffer. Returns the next layer. */
static const float *fwp(const float *layer, const float *x, int inputs, const float *decay, float *memory, float *y)
{
    float h[TVF_WIDTH], both[2 * TVF_WIDTH];
    layer = dense(layer, x, inputs, h, TVF_WIDTH);
    relu(h, TVF_WIDTH);
    layer = dense(layer, h, TVF_WIDTH, both + TVF_WIDTH, TVF_WIDTH);
    layer = dense(layer, h, TVF_WIDTH, both, TVF_WIDTH);
    for (int i = 0; i < TVF_WIDTH; i++) {
        both[i] = tanhf(both[i]);
        both[TVF_WIDTH + i] = memory[i] = decay[i] * memory[i] + both[TVF_WIDTH + i];
    }
    layer = dense(layer, both, 2 * TVF_WIDTH, h, TVF_WIDTH);
    relu(h, TVF_WIDTH);
    return dense(layer, h, TVF_WIDTH, y, TVF_WIDTH);
}

/* The power in bins 0 to HALF of the windowed samples, from a complex FFT of half their number. */
static void power_spectrum(const float *x, float *power)
{
    float re[HALF + 1], im[HALF + 1];
    for (int i = 0, reversed = 0; i < HALF; i++) {
        int bit = HALF / 2;
        re[reversed] = x[2 * i] * WINDOW[2 * i];
        im[reversed] = x[2 * i + 1] * WINDOW[2 * i + 1];
        for (; reversed & bit; bit /= 2) reversed ^= bit;
        reversed |= bit;
    }
    for (int span = 1; span < HALF; span *= 2)
        for (int j = 0; j < span; j++) {
            const float c = COSINE[j * (HALF / span)], s = SINE[j * (HALF / span)];
            for (int i = j; i < HALF; i += 2 * span) {
                const float r = c * re[i + span] - s * im[i + span], m = c * im[i + span] + s * re[i + span];
                re[i + span] = re[i] - r;
                im[i + span] = im[i] - m;
                re[i] += r;
                im[i] += m;
            }
        }
    re[HALF] = re[0];
    im[HALF] = im[0];
    for (int k = 0; k <= HALF; k++) {
        const float dr = re[k] - re[HALF - k], di = im[k] + im[HALF - k];
        const float r = re[k] + re[HALF - k] + SINE[k] * dr + COSINE[k] * di;
        const float m = im[k] - im[HALF - k] + SINE[k] * di - COSINE[k] * dr;
        power[k] = 0.25f * (r * r + m * m);
    }
}

void tvf_init(tvf_state *state) { memset(state, 0, sizeof *state); }

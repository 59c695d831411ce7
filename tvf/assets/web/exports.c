/* What the page calls. This follows tvf.c in one file, whose constants are variables here. See scripts/build_wasm.py. */
#include <complex.h>

#define EXPORT(name) __attribute__((export_name(#name))) name
#define MOST_CHANNELS 32 /* as in a browser's AudioBuffer */

static int channels;
static tvf_state states[MOST_CHANNELS];
static tvf_state controller; /* the one that linked channels share */
static float sound[MOST_CHANNELS][TVF_FRAME];
static float powers[MOST_CHANNELS][TVF_WINDOW / 2 + 1];
static float untapered[TVF_WINDOW];

/* Each value is a count and then that many words. */
static const void *next(const int **words)
{
    const int *first = *words + 1;
    *words = first + **words;
    return first;
}

/* Take a model's values, which must stay where they are, and start. */
void EXPORT(load)(const int *words, int channel_count)
{
$assignments
    channels = channel_count;
    tvf_init(&controller);
    for (int c = 0; c < channels; c++) tvf_init(states + c);
    for (int t = 0; t < WINDOW; t++) untapered[t] = 1;
}

/* A frame for each channel, one after another. */
float *EXPORT(buffer)(void) { return sound[0]; }

/* Linked channels are heard as in tvf.runtime.controller.power_spectrum: their powers are added, and brought to the
 * level of the loudest. The controllers of tvf.c take sound and not a spectrum, so they are given a stand-in: a
 * window that has that spectrum, which they must then not taper. */
static void make_stand_in(float *window)
{
    float sum[TVF_WINDOW / 2 + 1] = {0}, total = 0, loudest = 0;
    complex_float z[TVF_WINDOW / 2];
    for (int c = 0; c < channels; c++) {
        float level = 0;
        for (int k = 0; k <= HALF; k++) {
            sum[k] += powers[c][k];
            level += powers[c][k];
        }
        total += level;
        loudest = fmaxf(loudest, level);
    }
    const float scale = total > 0 ? loudest / total : 0;
    for (int k = 0; k < HALF; k++) { /* the inverse of a real FFT, with every phase at zero */
        const float low = sqrtf(scale * sum[k]), high = sqrtf(scale * sum[HALF - k]);
        const float even = (low + high) / WINDOW, odd = (low - high) / WINDOW;
        const unsigned reversed = __builtin_bitreverse32(k) >> (32 - __builtin_ctz(HALF));
        z[reversed] = (complex_float){even + odd * SINE[k], -odd * COSINE[k]};
    }
    transform(z);
    for (int i = 0; i < HALF; i++) {
        window[2 * i] = z[i].re;
        window[2 * i + 1] = -z[i].im;
    }
}

#if TVF_LIVE /* the plus family */
static void hear_linked(void)
{
    const float *const taper = TAPER;
    for (int c = 0; c < channels; c++)
        power_spectrum(states[c].heard, RING, (states[c].frame_start + RING - WINDOW) % RING, powers[c]);
    make_stand_in(controller.heard + RING - WINDOW); /* where `hear` looks, since frame_start stays at 0 */
    TAPER = untapered;
    hear(&controller);
    TAPER = taper;
    for (int c = 0; c < channels; c++) memcpy(states[c].wanted, controller.wanted, sizeof controller.wanted);
}

/* run_frame, with one controller for all channels. */
static void process_linked(int count, float alpha)
{
    float *dry[MOST_CHANNELS];
    if (LIVE) {
        for (int c = 0; c < channels; c++) {
            aim(states + c, alpha);
            tvf_filter(states + c, sound[c], sound[c], count);
        }
        hear_linked();
        return;
    }
    for (int c = 0; c < channels; c++) {
        dry[c] = now(states + c);
        take(states + c, sound[c], sound[c], dry[c], count);
        memset(dry[c] + count, 0, (TVF_FRAME - count) * sizeof(float));
        end_frame(states + c);
    }
    hear_linked();
    for (int c = 0; c < channels; c++) {
        aim(states + c, alpha);
        for (int t = 0; t < count;) t += render(states + c, sound[c] + t, dry[c] + t, count - t);
    }
}
#else
/* tvf_process at a constant alpha, with one controller for all channels. If one runs away, all pass as they came. */
static void process_linked(int count, float alpha)
{
    static tvf_real wet[MOST_CHANNELS][TVF_FRAME];
    const float *const taper = TAPER;
    float window[TVF_FRAME], logits[PADDED(3 * TVF_SECTIONS)];
    int runaway = 0;

    controller.peak = fmaxf(PEAK_DECAY * controller.peak, 1e-9f);
    for (int c = 0; c < channels; c++) {
        for (int t = 0; t < TVF_FRAME; t++) {
            wet[c][t] = sound[c][t] = t < count ? repaired(sound[c][t]) : 0;
            controller.peak = fmaxf(controller.peak, fabsf(sound[c][t]));
        }
        power_spectrum(sound[c], TVF_FRAME, 0, powers[c]);
    }
    make_stand_in(window);
    TAPER = untapered;
    steer(&controller, window, logits);
    TAPER = taper;
    for (int c = 0; c < channels; c++) {
        for (int k = 0; k < SECTIONS; k++) design(logits, k, states[c].sections + k);
        run_cascade(states[c].sections, wet[c]);
        for (int t = 0; t < TVF_FRAME; t++) runaway |= !(fabs(wet[c][t]) <= RUNAWAY * controller.peak);
    }
    for (int c = 0; c < channels; c++)
        if (runaway)
            tvf_init(states + c);
        else
            for (int t = 0; t < count; t++) sound[c][t] = (1 - alpha) * sound[c][t] + alpha * wet[c][t];
}
#endif

/* Denoise the start of each channel's frame in place.
 * Less than a frame ends the recording, unless the model is live and the sound is mono. */
void EXPORT(process)(int count, float alpha)
{
    if (channels > 1)
        process_linked(count, alpha);
    else if (count == TVF_FRAME)
        tvf_process(states, sound[0], sound[0], alpha);
#if TVF_LIVE
    else if (LIVE)
        for (int t = 0; t < count; t++) sound[0][t] = tvf_sample(states, sound[0][t], alpha);
#endif
    else
        tvf_finish(states, sound[0], sound[0], count, alpha);
}

/* The equaliser's gain, read from the coefficients that it is running with. */
double EXPORT(gain_db)(double hz)
{
    const double complex z = cexp(2 * I * M_PI * hz / TVF_SAMPLE_RATE);
    double complex gain = 1;
    for (const tvf_section *s = states->sections; s != states->sections + SECTIONS; s++)
#if TVF_LIVE /* the plus family */
        gain *= 1 + s->mix * s->drive / (1 + s->drive * (s->tuning / (z - 1) - 1 / (z + 1)));
    return 20 * log10(cabs(gain) * (1 + states->to.gain));
#else
        gain *= 1 + (s->high * (z - 1) * (z - 1) + s->band * (z * z - 1) + s->low * (z + 1) * (z + 1))
                        / ((z - 1) * (z - 1) + s->damping * (z - 1) + s->spring * z);
    return 20 * log10(cabs(1 + states->alpha * (gain - 1)));
#endif
}

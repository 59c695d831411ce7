/* What the page calls. This follows tvf.c in one file, whose constants are variables here. See scripts/build_wasm.py. */
#include <complex.h>

#define EXPORT(name) __attribute__((export_name(#name))) name

static tvf_state state;
static float sound[TVF_FRAME];

/* Each value is a count and then that many words. */
static const void *next(const int **words)
{
    const int *first = *words + 1;
    *words = first + **words;
    return first;
}

/* Take a model's values, which must stay where they are, and start. */
void EXPORT(load)(const int *words)
{
$assignments
    tvf_init(&state);
}

float *EXPORT(buffer)(void) { return sound; }

/* Denoise the start of the buffer in place. Less than a frame ends the recording, unless the model is live. */
void EXPORT(process)(int count, float alpha)
{
    if (count == TVF_FRAME)
        tvf_process(&state, sound, sound, alpha);
#if TVF_LIVE
    else if (LIVE)
        for (int t = 0; t < count; t++) sound[t] = tvf_sample(&state, sound[t], alpha);
#endif
    else
        tvf_finish(&state, sound, sound, count, alpha);
}

/* The equaliser's gain, read from the coefficients that it is running with. */
double EXPORT(gain_db)(double hz)
{
    const double complex z = cexp(2 * I * M_PI * hz / TVF_SAMPLE_RATE);
    double complex gain = 1;
    for (const tvf_section *s = state.sections; s != state.sections + SECTIONS; s++)
#if TVF_LIVE /* the plus family */
        gain *= 1 + s->mix * s->drive / (1 + s->drive * (s->tuning / (z - 1) - 1 / (z + 1)));
    return 20 * log10(cabs(gain) * (1 + state.to.gain));
#else
        gain *= 1 + (s->high * (z - 1) * (z - 1) + s->band * (z * z - 1) + s->low * (z + 1) * (z + 1))
                        / ((z - 1) * (z - 1) + s->damping * (z - 1) + s->spring * z);
    return 20 * log10(cabs(1 + state.alpha * (gain - 1)));
#endif
}

/* What the page calls. This follows tvf.c in one file, whose constants are variables here. See scripts/build_wasm.py. */
#include <complex.h>

#define EXPORT(name) __attribute__((export_name(#name))) name
#define MOST_CHANNELS 32 /* as in a browser's AudioBuffer */

static int channels, sample_rate;
static tvf_state states[MOST_CHANNELS];
static float frames[MOST_CHANNELS][TVF_LONGEST_FRAME];
static float *sound[MOST_CHANNELS];

/* Each value is a count and then that many words. */
static const void *next(const int **words)
{
    const int *first = *words + 1;
    *words = first + **words;
    return first;
}

/* Take a model's values, which must stay where they are, and start. Returns what tvf_init_at does. */
int EXPORT(load)(const int *words, int channel_count, int hz)
{
    int frame = 0;
$assignments
    channels = channel_count;
    sample_rate = hz;
    for (int c = 0; c < channels; c++) {
        sound[c] = frames[c];
        frame = tvf_init_at(states + c, hz);
    }
    return frame;
}

/* Room for a frame of one channel. */
float *EXPORT(buffer)(int channel) { return sound[channel]; }

void EXPORT(process)(int count, float alpha) { tvf_process_linked(states, channels, sound, count, alpha); }

/* The equaliser's gain, read from the coefficients that it is running with. */
double EXPORT(gain_db)(double hz)
{
    const double complex z = cexp(2 * I * PI * hz / sample_rate);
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

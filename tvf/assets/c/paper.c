#define BINS (TVF_FRAME / 2 + 1)
#define HALVED(length) (((length) + 1) / 2)
#define MARGIN 2 /* zeros at each end of a row that is to be convolved */

#if TVF_SINGLE
#define REAL(function) function##f
#else
#define REAL(function) function
#endif

/* Five taps, stride 2, then ReLU. The rows of `y` lie `pitch` apart. Each row of the kernel ends with its bias. */
static void convolve(const float *restrict kernel, const float *restrict x, int channels, int length,
                     float *restrict y, int pitch)
{
    for (int o = 0; o < 2 * channels; o++, kernel += 5 * channels + 1, y += pitch) {
        for (int i = 0; i < HALVED(length); i++) y[i] = kernel[5 * channels];
        for (int c = 0; c < channels; c++) {
            const float *w = kernel + 5 * c, *row = x + c * (length + 2 * MARGIN);
            for (int i = 0; i < HALVED(length); i++, row += 2)
                y[i] += w[0] * row[0] + w[1] * row[1] + w[2] * row[2] + w[3] * row[3] + w[4] * row[4];
        }
        relu(y, HALVED(length));
    }
}

/* The controller: from one frame to the logits of every gain, frequency and Q. */
static void steer(tvf_state *states, int channels, float *logits)
{
    float spectrum[BINS + 2 * MARGIN] = {0}, first[2 * (HALVED(BINS) + 2 * MARGIN)] = {0};
    float second[4 * HALVED(HALVED(BINS))], y[PADDED(TVF_WIDTH)];
    const float *layer = LAYERS;
    power_spectrum(states, channels, TVF_FRAME, 0, spectrum + MARGIN);
    for (int k = MARGIN; k < MARGIN + BINS; k++) spectrum[k] = LOG_SCALE * (logf(spectrum[k] + POWER_FLOOR) + LOG_OFFSET);
    convolve(FIRST, spectrum, 1, BINS, first + MARGIN, HALVED(BINS) + 2 * MARGIN);
    convolve(SECOND, first, 2, HALVED(BINS), second, HALVED(HALVED(BINS)));
    layer = fwp(layer, second, 4 * HALVED(HALVED(BINS)), DECAY, states->memory[0], y);
    layer = fwp(layer, y, WIDTH, DECAY + WIDTH, states->memory[1], y);
    dense(layer, y, WIDTH, logits, 3 * SECTIONS);
}

/* The sections are the cookbook's biquads in Direct Form I, rearranged so that single precision can hold them.
 *
 * A low pole has a1 near -2 and a2 near 1, and rounding loses the small rest that places it. So we keep that rest:
 * damping = 1 - a2 and spring = 1 + a1 + a2. The memory is the change that the section makes, y - x, and the
 * slope of that change from one sample to the next. In exact arithmetic the output is the same, even while the
 * coefficients move. */

/* high s^2 + band s + low, where s is in units of the section's frequency. */
typedef struct {
    tvf_real high, band, low;
} quadratic;

/* The bilinear transform of top / bottom. `warped` is tan(pi f / rate). */
static void digitise(tvf_section *section, quadratic top, quadratic bottom, tvf_real warped)
{
    const tvf_real scale = 1 / (bottom.high + (bottom.band + bottom.low * warped) * warped);
    section->damping = 2 * bottom.band * warped * scale;
    section->spring = 4 * bottom.low * warped * warped * scale;
    section->high = (top.high - bottom.high) * scale;
    section->band = (top.band - bottom.band) * warped * scale;
    section->low = (top.low - bottom.low) * warped * warped * scale;
}

/* Section k from its logits: a shelf at each end, and peaking sections between. */
static void design(const float *logits, int k, tvf_section *section)
{
    const float db = MAX_GAIN_DB * (2 * sigmoid(logits[k]) - 1);
    const float hz = EDGES_HZ[k] + sigmoid(logits[SECTIONS + k]) * (EDGES_HZ[k + 1] - EDGES_HZ[k]);
    const tvf_real q = (tvf_real)(Q_LOW + sigmoid(logits[2 * SECTIONS + k]) * (Q_HIGH - Q_LOW));
    const tvf_real root = REAL(exp)((tvf_real)(db * (LN_10 / 80))), a = root * root;
    const tvf_real warped = REAL(tan)((tvf_real)hz * (tvf_real)(PI / TVF_SAMPLE_RATE));
    if (k == 0)
        digitise(section, (quadratic){a, a * root / q, a * a}, (quadratic){a, root / q, 1}, warped);
    else if (k == SECTIONS - 1)
        digitise(section, (quadratic){a * a, a * root / q, a}, (quadratic){1, root / q, a}, warped);
    else
        digitise(section, (quadratic){1, a / q, 1}, (quadratic){1, 1 / (a * q), 1}, warped);
}

/* One sample through a peaking section, whose `high` and `low` are zero. */
static inline tvf_real peaking(tvf_section *s, tvf_real x)
{
    s->slope = s->slope + s->band * (x - s->x2) - s->damping * s->slope - s->spring * s->change;
    s->change += s->slope;
    s->x2 = s->x1, s->x1 = x;
    return x + s->change;
}

static inline tvf_real shelving(tvf_section *s, tvf_real x)
{
    const tvf_real rest = s->high * ((x - s->x1) - (s->x1 - s->x2)) + s->low * ((x + s->x1) + (s->x1 + s->x2));
    x = peaking(s, x);
    s->slope += rest;
    s->change += rest;
    return x + rest;
}

static void run_shelf(tvf_section *section, tvf_real *signal)
{
    tvf_section s = *section;
    for (int t = 0; t < TVF_FRAME; t++) signal[t] = shelving(&s, signal[t]);
    *section = s;
}

static void run_three_peaks(tvf_section *sections, tvf_real *signal)
{
    tvf_section a = sections[0], b = sections[1], c = sections[2];
    for (int t = 0; t < TVF_FRAME; t += 2) { /* in pairs, so that x1 and x2 need not be moved */
        signal[t] = peaking(&c, peaking(&b, peaking(&a, signal[t])));
        signal[t + 1] = peaking(&c, peaking(&b, peaking(&a, signal[t + 1])));
    }
    sections[0] = a, sections[1] = b, sections[2] = c;
}

#if (TVF_SECTIONS - 2) % 3
#error "the peaking sections run in threes"
#endif

static void run_cascade(tvf_section *sections, tvf_real *signal)
{
    run_shelf(sections, signal);
    for (int k = 1; k < SECTIONS - 1; k += 3) run_three_peaks(sections + k, signal);
    run_shelf(sections + SECTIONS - 1, signal);
    for (tvf_section *s = sections; s != sections + SECTIONS; s++)
        if (flushed((float)s->change) == 0.0f && flushed((float)s->slope) == 0.0f) s->change = s->slope = 0;
}

/* Filter what one channel has heard, with alpha gliding from `before` to `after`. Returns whether it ran away. */
static int render(tvf_state *state, float *out, int count, float before, float after, float peak)
{
    tvf_real wet[TVF_FRAME];
    int runaway = 0;
    for (int t = 0; t < TVF_FRAME; t++) wet[t] = (tvf_real)state->heard[t];
    run_cascade(state->sections, wet);
    for (int t = 0; t < TVF_FRAME; t++) runaway |= !(fabsf((float)wet[t]) <= RUNAWAY * peak);
    for (int t = 0; t < count; t++) {
        const float share = before + (after - before) * (float)(t + 1) / TVF_FRAME;
        out[t] = (1 - share) * state->heard[t] + share * (float)wet[t];
    }
    return runaway;
}

/* The first state holds the controller of them all. */
void tvf_process_linked(tvf_state *states, int channels, float *const *sound, int count, float alpha)
{
    const float wanted = within(alpha, 0.0f, 1.0f), before = states->started ? states->alpha : wanted;
    float logits[PADDED(3 * TVF_SECTIONS)], peak = PEAK_DECAY * states->peak > 1e-9f ? PEAK_DECAY * states->peak : 1e-9f;
    int runaway = 0;

    count = at_most_a_frame(states, count);
    for (int c = 0; c < channels; c++) {
        float *const dry = states[c].heard;
        for (int t = 0; t < count; t++) {
            dry[t] = repaired(sound[c][t]);
            if (fabsf(dry[t]) > peak) peak = fabsf(dry[t]);
        }
        memset(dry + count, 0, (size_t)(TVF_FRAME - count) * sizeof *dry);
    }
    states->peak = peak, states->alpha = wanted, states->started = 1;
    steer(states, channels, logits);
    for (int c = 0; c < channels; c++) {
        for (int k = 0; k < SECTIONS; k++) design(logits, k, states[c].sections + k);
        runaway |= render(states + c, sound[c], count, before, wanted, peak);
    }
    for (int c = 0; runaway && c < channels; c++) { /* a cascade has gone unstable: clear all, and let this frame pass */
        memset(states[c].sections, 0, sizeof states->sections);
        memcpy(sound[c], states[c].heard, (size_t)count * sizeof(float));
    }
}

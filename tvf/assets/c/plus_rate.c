#if TVF_ANY_RATE
/* The tables of a rate that is known only at run time, as tvf.runtime.plus.GraphicEngine makes them. The frame and
 * the window keep their durations, the bands their edges in hertz, and the sections their bandwidths. */

static double sinc(double x) { return sin(PI * x) / (PI * x); }

/* The window rises slowly and falls fast, and ends on the newest sample. Zeros before it fill the FFT. */
static void set_analysis(tvf_rate *rate, double ratio)
{
    const int window = (int)ceil(ratio * WINDOW), fall = rate->frame / 2, rise = window - fall;
    double zoom; /* bins for each bin at the rate of training */
    for (rate->fft = 2; rate->fft < window;) rate->fft *= 2;
    zoom = rate->fft / (ratio * WINDOW);
    for (int t = 0; t < window; t++) {
        const double root = sin(PI / 2 * (t < rise ? (double)t / rise : 1 + (double)(t - rise) / fall));
        rate->taper[rate->fft - window + t] = (float)(root * root / (ratio * sqrt(zoom)));
    }
    for (int k = 0; k < rate->fft / 2; k++) {
        rate->cosine[k] = (float)cos(-2 * PI * k / rate->fft);
        rate->sine[k] = (float)sin(-2 * PI * k / rate->fft);
    }
    for (int b = 0; b <= BANDS; b++)
        rate->edges[b] = within((float)((EDGES[b] - 0.5) * zoom + 0.5), 0.0f, (float)(rate->fft / 2));
}

static void set_sections(tvf_rate *rate, double hz)
{
    for (int k = 0; k < SECTIONS && CENTRES_HZ[k] <= HIGHEST_SHARE * (float)hz; k++) {
        const double centre = CENTRES_HZ[k], warped = tan(PI * centre / hz);
        const double squeeze = sinc(2 * centre / hz) / sinc(2 * centre / TRAINED_RATE);
        rate->warped[k] = (float)warped;
        rate->bandwidths[k] = (float)(warped / ((double)QUALITIES[k] * squeeze));
        rate->sections++;
    }
}

int tvf_init_at(tvf_state *state, long hz)
{
    const double ratio = (double)hz / TRAINED_RATE;
    const int step = TVF_PARTS * FINE_PART; /* a frame is whole parts of whole fine parts */
    if (hz < TVF_LOWEST_RATE || hz > TVF_HIGHEST_RATE) return 0;
    memset(state, 0, sizeof *state);
    state->rate.frame = step * (int)(ratio * TRAINED_FRAME / step + 0.5);
    set_analysis(&state->rate, ratio);
    set_sections(&state->rate, (double)hz);
    return state->rate.frame;
}
#endif

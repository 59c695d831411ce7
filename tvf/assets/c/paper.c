/* Five taps, stride 2, zero padding, then ReLU. Each row of the kernel ends with its bias. */
static void convolve(const float *kernel, const float *x, int channels, int length, float *y)
{
    const int outputs = (length + 1) / 2;
    for (int o = 0; o < 2 * channels; o++, kernel += 5 * channels + 1)
        for (int i = 0; i < outputs; i++) {
            float total = kernel[5 * channels];
            for (int c = 0; c < channels; c++)
                for (int j = 0; j < 5; j++)
                    if (2 * i + j >= 2 && 2 * i + j - 2 < length) total += kernel[5 * c + j] * x[c * length + 2 * i + j - 2];
            y[o * outputs + i] = total;
        }
    relu(y, 2 * channels * outputs);
}

/* The controller: from one frame to the logits of every gain, frequency and Q. */
static void steer(tvf_state *state, const float *frame, float *logits)
{
    float spectrum[HALF + 1], first[2 * (HALF / 2 + 1)], second[CONV_FEATURES], y[TVF_WIDTH];
    const float *layer = LAYERS;
    power_spectrum(frame, spectrum);
    for (int k = 0; k <= HALF; k++) spectrum[k] = (float)LOG_SCALE * (logf(spectrum[k] + (float)POWER_FLOOR) + (float)LOG_OFFSET);
    convolve(FIRST, spectrum, 1, HALF + 1, first);
    convolve(SECOND, first, 2, HALF / 2 + 1, second);
    layer = fwp(layer, second, CONV_FEATURES, DECAY, state->memory[0], y);
    layer = fwp(layer, y, TVF_WIDTH, DECAY + TVF_WIDTH, state->memory[1], y);
    dense(layer, y, TVF_WIDTH, logits, 3 * TVF_SECTIONS);
}

/* The cookbook's b0, b1, b2, a1 and a2 for section k: a shelf at each end, and peaking sections between. */
static void design(const float *logits, int k, double *c)
{
    const double a = pow(10, MAX_GAIN_DB * (2 * (double)sigmoid(logits[k]) - 1) / 40);
    const double hz = EDGES_HZ[k] + (double)sigmoid(logits[TVF_SECTIONS + k]) * (EDGES_HZ[k + 1] - EDGES_HZ[k]);
    const double q = Q_LOW + (double)sigmoid(logits[2 * TVF_SECTIONS + k]) * (Q_HIGH - Q_LOW);
    const double omega = 2 * PI * hz / TVF_SAMPLE_RATE, beta = sin(omega) / (2 * q);
    double a0;
    if (k > 0 && k < TVF_SECTIONS - 1) {
        a0 = 1 + beta / a;
        c[0] = 1 + beta * a;
        c[1] = c[3] = -2 * cos(omega);
        c[2] = 1 - beta * a;
        c[4] = 1 - beta / a;
    } else {
        const double side = k == 0 ? 1 : -1, cosine = side * cos(omega), edge = 2 * sqrt(a) * beta;
        const double top = (a + 1) - (a - 1) * cosine, bottom = (a + 1) + (a - 1) * cosine;
        a0 = bottom + edge;
        c[0] = a * (top + edge);
        c[1] = 2 * side * a * ((a - 1) - (a + 1) * cosine);
        c[2] = a * (top - edge);
        c[3] = -2 * side * ((a - 1) + (a + 1) * cosine);
        c[4] = bottom - edge;
    }
    for (int i = 0; i < 5; i++) c[i] /= a0;
}

/* One Direct Form I section over the frame, in place. Single precision is too coarse for the lowest poles. */
static void filter(const double *c, double *history, double *signal)
{
    double x1 = history[0], x2 = history[1], y1 = history[2], y2 = history[3];
    for (int t = 0; t < TVF_FRAME; t++) {
        const double x0 = signal[t], y0 = c[0] * x0 + c[1] * x1 + c[2] * x2 - c[4] * y2 - c[3] * y1;
        x2 = x1, x1 = x0, y2 = y1, y1 = signal[t] = y0;
    }
    history[0] = x1, history[1] = x2, history[2] = y1, history[3] = y2;
    for (int i = 0; i < 4; i++) history[i] = fabs(history[i]) > 1e-20 ? history[i] : 0; /* never subnormal */
}

void tvf_process(tvf_state *state, const float *in, float *out, float alpha)
{
    const double wanted = alpha > 1.0f ? 1 : alpha > 0.0f ? (double)alpha : 0;
    const double before = state->started ? state->alpha : wanted;
    double wet[TVF_FRAME], coefficients[5];
    float logits[3 * TVF_SECTIONS];
    int runaway = 0;

    state->peak = fmax(PEAK_DECAY * state->peak, 1e-9);
    for (int t = 0; t < TVF_FRAME; t++) {
        wet[t] = (double)(out[t] = repaired(in[t]));
        if (fabs(wet[t]) > state->peak) state->peak = fabs(wet[t]);
    }
    steer(state, out, logits);
    for (int k = 0; k < TVF_SECTIONS; k++) {
        design(logits, k, coefficients);
        filter(coefficients, state->history[k], wet);
    }
    for (int t = 0; t < TVF_FRAME; t++) runaway |= !(fabs(wet[t]) <= RUNAWAY * state->peak);
    state->alpha = wanted;
    state->started = 1;
    if (runaway) { /* the cascade has gone unstable: clear it, and let this frame pass */
        memset(state->history, 0, sizeof state->history);
        return;
    }
    for (int t = 0; t < TVF_FRAME; t++) {
        const double a = before + (wanted - before) * (t + 1) / TVF_FRAME;
        out[t] = (float)((1 - a) * (double)out[t] + a * wet[t]);
    }
}

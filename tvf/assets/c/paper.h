#if TVF_SINGLE
typedef float tvf_real;
#else
typedef double tvf_real;
#endif

/* All that depends on the sample rate. */
typedef struct {
    int frame, fft;
    float taper[TVF_FFT], cosine[TVF_FFT / 2], sine[TVF_FFT / 2];
} tvf_rate;

typedef struct {
    tvf_real damping, spring, low, band, high; /* coefficients */
    tvf_real x1, x2, change, slope;            /* memory */
} tvf_section;

/* Everything that one channel remembers. The fields are private. */
typedef struct {
    tvf_section sections[TVF_SECTIONS];
    float heard[TVF_FRAME], memory[2][TVF_WIDTH], peak, alpha;
    int started;
} tvf_state;

#define TVF_LANES 4 /* sections, or runs of the band network, that are computed together */
#define TVF_BATCHES(count) (((count) + TVF_LANES - 1) / TVF_LANES)

/* All that depends on the sample rate. */
typedef struct {
    int frame, fft;
    float taper[TVF_FFT], cosine[TVF_FFT / 2], sine[TVF_FFT / 2];
    float edges[TVF_BANDS + 1]; /* in bins, where bin k reaches from k to k + 1 */
    int sections;               /* those that the rate has room for */
    float warped[TVF_SECTIONS], bandwidths[TVF_SECTIONS];
} tvf_rate;

typedef struct {
    float drive, tuning, mix; /* coefficients */
    float band, low;          /* memory */
} tvf_section;

/* Where the equaliser is going. */
typedef struct {
    float db[TVF_SECTIONS]; /* each section's gain */
    float gain, alpha;      /* the broadband gain, less one */
} tvf_aim;

/* Everything that one channel remembers. The fields are private. */
typedef struct {
    /* The filter's own. */
    tvf_section sections[TVF_BATCHES(TVF_SECTIONS) * TVF_LANES]; /* the spare ones let the sound through */
    tvf_aim from, to;
    float last_input, mean, unspent;
    int averaged, repeats, place, age, due, steered;
    /* Shared. The filter sets `waiting` and clears `ready`; the controller does the opposite. */
    float heard[((TVF_FFT - 1) / TVF_LONGEST_FRAME + 1 + TVF_LIVE + TVF_ANY_RATE) * TVF_LONGEST_FRAME];
    tvf_aim next;
    int frame_start, waiting, ready;
    /* The controller's own. */
    float trails[TVF_FEATURES][TVF_BANDS], recent[TVF_RECOVERY ? TVF_RECOVERY : 1][TVF_BANDS];
    float memory[TVF_WIDTH], memories[TVF_BATCHES(TVF_RUNS)][TVF_LOCAL_WIDTH * TVF_LANES], wanted[TVF_SECTIONS];
    int oldest, started, aimed;
#if TVF_ANY_RATE
    tvf_rate rate;
#endif
} tvf_state;

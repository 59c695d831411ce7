    float history[TVF_WINDOW], energy[2 * TVF_SECTIONS], noise[2 * TVF_SECTIONS], level, memory[TVF_WIDTH];
    float wanted[TVF_SECTIONS], from[TVF_SECTIONS + 1], to[TVF_SECTIONS + 1], gain[2];
    float a[TVF_SECTIONS], m[TVF_SECTIONS], s1[TVF_SECTIONS], s2[TVF_SECTIONS];
    int place, started;

    double history[TVF_SECTIONS][4];
    double peak, alpha;
    float memory[2][TVF_WIDTH];
    int started;

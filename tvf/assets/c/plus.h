    float history[TVF_WINDOW], trails[$features][$bands], memory[TVF_WIDTH], memories[TVF_SECTIONS][$local_width];
    float wanted[TVF_SECTIONS], from[TVF_SECTIONS + 1], to[TVF_SECTIONS + 1], gain[2], alpha;
    float a[TVF_SECTIONS], m[TVF_SECTIONS], s1[TVF_SECTIONS], s2[TVF_SECTIONS];
    int place, started, aimed, moved;

// One stream, of linked channels, through the exported C. The page and the audio thread both use this class.
class Denoiser {
  // `model` has the WebAssembly `code`, and the `values` that it loads.
  constructor({ code, values }, rate, channels = 1) {
    this.c = new WebAssembly.Instance(new WebAssembly.Module(code)).exports;
    const PAGE = 65536, memory = this.c.memory, end = PAGE * memory.grow(Math.ceil(values.length / PAGE));
    new Uint8Array(memory.buffer).set(values, end);
    Object.assign(this, { rate, values: end });
    this.restart(channels);
  }

  // `frame` is the samples in a frame, or 0 if the model cannot run at this rate.
  restart(channels) {
    this.frame = this.c.load(this.values, channels, this.rate);
    this.frames = Array.from({ length: channels }, (_, c) => new Float32Array(this.c.memory.buffer, this.c.buffer(c), this.frame));
  }

  // Denoise up to a frame of each channel. The results are valid until the next call.
  process(pieces, alpha) {
    const count = pieces[0].length;
    pieces.forEach((piece, c) => this.frames[c].set(piece));
    this.c.process(count, alpha);
    return this.frames.map(frame => frame.subarray(0, count));
  }

  curve(axis) {
    return axis.map(hz => hz < this.rate / 2 ? this.c.gain_db(hz) : NaN);
  }
}

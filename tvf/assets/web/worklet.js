// The audio thread. It gathers the browser's short blocks into frames, unless the model is live.
const QUANTUM = 128, FADE = 1 / 1024, CURVES_A_SECOND = 30;

registerProcessor("tvf", class extends AudioWorkletProcessor {
  constructor({ processorOptions: { models, axis, settings } }) {
    super();
    Object.assign(this, { models, axis, denoisers: models.map(model => new Denoiser(model)), shown: 0 });
    this.wetness = settings.bypass ? 0 : 1;
    this.apply(settings);
    this.port.onmessage = ({ data }) => this.apply(data);
  }

  apply(settings) {
    if (settings.model !== this.settings?.model || settings.take !== this.settings.take) {
      const { live, frame } = this.models[settings.model];
      this.denoiser = this.denoisers[settings.model];
      this.denoiser.restart();
      [this.dry, this.wet] = [0, 1].map(() => new Float32Array(live ? QUANTUM : frame));
      this.place = 0;
    }
    if (settings.take !== this.settings?.take) this.heard = []; // the blocks that the page has yet to be sent
    this.settings = settings;
  }

  process([[input]], [[output]]) {
    if (!input) return true; // nothing is connected yet, and the model should not take that for silence
    const size = this.dry.length, wanted = this.settings.bypass ? 0 : 1;
    if (this.settings.record) this.heard.push(input.slice());
    this.dry.set(input, this.place);
    this.place = (this.place + QUANTUM) % size;
    if (this.place === 0) this.wet.set(this.denoiser.process([this.dry], this.settings.alpha)[0]);
    // From `place` on, `dry` still holds the frame that `wet` was made from. So the bypass is in step.
    for (let t = 0, at = this.place; t < QUANTUM; t++, at++) {
      this.wetness += Math.min(Math.max(wanted - this.wetness, -FADE), FADE);
      output[t] = this.wetness * this.wet[at] + (1 - this.wetness) * (Number.isFinite(this.dry[at]) ? this.dry[at] : 0);
    }
    if (currentTime - this.shown >= 1 / CURVES_A_SECOND) {
      this.shown = currentTime;
      this.port.postMessage({ take: this.settings.take, curve: this.denoiser.curve(this.axis), heard: this.heard.splice(0) });
    }
    return true;
  }
});

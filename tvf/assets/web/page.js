// The controls, and the audio graph: source -> denoiser -> volume -> speakers.
const $ = id => document.getElementById(id);
const bytes = text => Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
const data = JSON.parse($("data").textContent);
const models = data.models.map(model => ({ ...model, code: bytes(data.code[model.family]), values: bytes(model.values) }));
const files = data.samples.map(({ name, sound }) => new File([bytes(sound)], name));
const MICROPHONE_DB = -30; // the loudest that the microphone starts at
const MIXED_BY_BROWSER = [1, 2, 4, 6]; // of any other number of channels, Web Audio keeps only the first ones
const PATIENCE_MS = 700; // for the browser to start the sound, before the reader is asked to press Play
const ABOUT = {
  plus: "Our own design. It hears each frame of sound before it filters it, which delays the sound by about 10 ms. It works at any input level.",
  live: "Our design with no delay. It sets the equaliser from past sound alone, so it removes noise a little less well than plus. It works at any input level.",
  paper: "The design of Rota, Ratmanski, Coldenhoff and Cernak, in “An Interpretable, Controllable Time-Varying IIR Denoiser for On-Device Assistive Hearing”, as we trained it. It runs only at 48 kHz, and expects speech near −26 dB on the input’s meter.",
};
const MICROPHONE_FAULTS = {
  NotAllowedError: "The microphone was refused. Allow it in the browser’s settings for this page, or play a recording.",
  NotFoundError: "No microphone was found. You can still play a recording.",
  NotReadableError: "The microphone could not be opened. Another program may be using it.",
};

let graph; // a promise of the audio nodes, made at the first sound
let context; // the graph's audio context, which exists as soon as the graph is asked for
let cardRate; // the sound card's, which the context has unless the model cannot run there
let starting; // the kind of source that is being read or opened: "recording" or "microphone"
let playing; // the source that is sounding: its kind, its node, how to end it, and the graph
let asked; // the file that was last asked to play
let take = 0; // counts starts and stops, so that a slow start cannot outlive a later click
let saving; // the download that is being made: how far it has come. Dropping it cancels the work
let tapes = 0; // how often the microphone has been open
const unsaved = new Set(); // the microphone's recordings that have not been downloaded
let curve, nextPicture;

const settings = () => ({
  model: +$("controls").elements.model.value, alpha: +$("alpha").value, bypass: $("bypass").checked,
  take, record: playing?.kind === "microphone",
});
const chosenModel = () => models[settings().model];
const rateFor = ({ rates }, wanted) => rates[0] <= wanted && wanted <= rates[1] ? wanted : data.rate;
const chosenFile = () => files[$("recording").value];
const cleanedName = file => `${file.name.replace(/\.\w+$/, "")}-cleaned.wav`;
const isOn = kind => (starting ?? playing?.kind) === kind;

// The chosen file. If that is the open microphone's, the microphone is closed first, which completes the file.
function finishedFile() {
  if (playing?.tape) stop();
  return chosenFile();
}

function addToMenu(file, label = file.name) {
  $("recording").add(new Option(label, files.push(file) - 1, false, true));
}

function say(message, fault = false) {
  $("status").textContent = message;
  $("status").classList.toggle("fault", fault);
}

// Make a handler that puts any failure into the status line.
const reporting = action => async (...given) => {
  try {
    await action(...given);
  } catch (error) {
    say(error instanceof Refusal ? error.message : `That did not work in this browser: ${error.message}`, true);
  }
};

async function denoiserNode(context) {
  const source = $("denoiser").textContent + $("worklet").textContent, type = "text/javascript";
  // A page that was opened from disk may not load a blob.
  const address = location.protocol === "file:" ? `data:${type},${encodeURIComponent(source)}` : URL.createObjectURL(new Blob([source], { type }));
  await context.audioWorklet.addModule(address);
  return new AudioWorkletNode(context, "tvf", {
    channelCount: 1, channelCountMode: "explicit", outputChannelCount: [2],
    processorOptions: { models, axis: AXIS, settings: settings() },
  });
}

// If the model cannot run at the sound card's rate, the browser resamples between the card and this context.
async function buildGraph() {
  if (!window.AudioWorkletNode) throw new Refusal("Live sound needs a recent browser, and a page from https, localhost or your own disk. The download still works.");
  let made = new AudioContext();
  cardRate = made.sampleRate;
  const sampleRate = rateFor(chosenModel(), cardRate);
  if (sampleRate !== cardRate) {
    made.close();
    made = new AudioContext({ sampleRate });
  }
  if (made.sampleRate !== sampleRate) {
    made.close();
    throw new Refusal(`This browser cannot play at 48 kHz, which ${chosenModel().name} needs. Set the sound device to 48 kHz. The download still works.`);
  }
  context = made;
  const denoiser = await denoiserNode(made), volume = new GainNode(made, { gain: 0 });
  const [before, after] = [0, 1].map(() => new AnalyserNode(made, { fftSize: 4096, smoothingTimeConstant: 0.6 }));
  denoiser.connect(after).connect(volume).connect(made.destination);
  made.onstatechange = watchForSilence;
  denoiser.port.onmessage = ({ data: news }) => {
    if (news.take !== take) return;
    curve = news.curve;
    playing?.tape?.add(news.heard);
    nextPicture ||= requestAnimationFrame(() => { nextPicture = 0; draw(); });
  };
  denoiser.onprocessorerror = () => { stop(); graph = undefined; say("The denoiser stopped with an error.", true); };
  return { context: made, denoiser, volume, before, after };
}

function openGraph() {
  if (context && context.sampleRate !== rateFor(chosenModel(), cardRate)) {
    graph?.then(old => old.context.close(), () => {});
    graph = context = undefined;
  }
  return graph ??= buildGraph().catch(error => { graph = undefined; throw error; });
}

function levelOf(analyser) {
  const samples = new Float32Array(analyser.fftSize);
  analyser.getFloatTimeDomainData(samples);
  const db = 10 * Math.log10(samples.reduce((sum, x) => sum + x * x, 0) / samples.length);
  return db > -120 ? `${db.toFixed(0)} dB`.replace("-", "−") : "silent";
}

function draw() {
  const sound = playing ? { curve, before: spectrumOf(playing.before), after: spectrumOf(playing.after) } : {};
  drawPlot($("plot"), { ...sound, bypass: $("bypass").checked });
  for (const side of ["before", "after"]) $(side).textContent = playing ? levelOf(playing[side]) : "";
}

function downloadNote() {
  if (saving) return saving.stage;
  if (starting) return starting === "microphone" ? "The microphone is not open yet." : "The recording is still being read.";
  if (playing?.tape) return `Closes the microphone, and saves what it heard (the last ${TAPE_MINUTES} minutes at most).`;
  return `Saves ${cleanedName(chosenFile())}.`;
}

// A button that is hidden would lose the focus, so it hands that to `heir`.
function showButton(id, shown, heir) {
  if (!shown && document.activeElement === $(id)) $(heir).focus({ preventScroll: true });
  $(id).hidden = !shown;
}

function update() {
  const now = settings();
  $("amount").textContent = now.alpha.toFixed(2);
  $("loudness").textContent = `${$("volume").value} dB`.replace("-", "−");
  $("about").textContent = chosenModel().shipped ? ABOUT[chosenModel().name] : "The weights that this page was exported with.";
  $("microphone").textContent = isOn("microphone") ? "Close the microphone" : "Use the microphone";
  showButton("stop", starting || playing, "play");
  showButton("abandon", saving, "download");
  $("download").setAttribute("aria-disabled", Boolean(saving || starting)); // `disabled` would drop the focus
  $("progress").hidden = !saving;
  $("saves").textContent = downloadNote();
  playing?.denoiser.port.postMessage(now);
  playing?.volume.gain.setTargetAtTime(10 ** ($("volume").value / 20), playing.context.currentTime, 0.05);
  draw();
}

function stop() {
  take++;
  if (playing) {
    playing.end();
    playing.node.disconnect();
    playing.volume.gain.cancelScheduledValues(0).setValueAtTime(0, 0);
  }
  context?.suspend();
  starting = playing = curve = undefined;
  say("");
  update();
}

// Safari starts sound only from a click, and a drop is not one. Then `resume` neither works nor fails.
function watchForSilence() {
  const source = playing, check = () => {
    const held = context?.state !== "running";
    if (!source || source !== playing || held === Boolean(source.held)) return;
    source.held = held;
    say(held ? "This browser is holding the sound back. Press Play to hear it." : source.message);
    update();
  };
  if (context?.state === "running") check();
  else setTimeout(check, PATIENCE_MS);
}

// Replace whatever is sounding. `obtain` reads a file or opens a device, which may take long. Its result has:
//   keep()     if there is one, called when this is still the reader's last choice, even if the browser cannot play
//   connect()  makes the source, and gives its node, whether that is stereo, a way to end it, and a message
//   release()  if there is one, called when the source will never sound
async function start(kind, message, obtain) {
  stop();
  const mine = take, opening = openGraph();
  opening.catch(() => {}); // reported below, once the file is in the menu for the download
  context?.resume().catch(() => {}); // now, while the click still counts
  starting = kind;
  say(message);
  update();
  let obtained;
  try {
    obtained = await obtain(opening);
    if (mine !== take) return obtained.release?.();
    obtained.keep?.();
    const nodes = await opening;
    if (mine !== take) return obtained.release?.();
    playing = { kind, ...nodes, ...obtained.connect() };
  } catch (error) {
    obtained?.release?.();
    if (mine !== take) return;
    stop();
    throw error;
  }
  starting = undefined;
  playing.denoiser.channelCount = playing.stereo ? 2 : 1;
  playing.node.connect(playing.before);
  playing.node.connect(playing.denoiser);
  say(playing.message);
  update();
  watchForSilence();
}

// A node that gives all the channels of a source a share in what the denoiser hears.
function mixedDown(source, channels) {
  if (MIXED_BY_BROWSER.includes(channels)) return source;
  const splitter = source.connect(new ChannelSplitterNode(context, { numberOfOutputs: channels }));
  const mean = new GainNode(context, { gain: 1 / channels });
  for (let channel = 0; channel < channels; channel++) splitter.connect(mean, channel);
  return mean;
}

const play = (file, remark = "") => start("recording", `Reading ${file.name}…`, async () => {
  asked = file;
  const buffer = await decoded(file, () => context?.sampleRate ?? data.rate);
  return {
    keep: () => files.includes(file) || addToMenu(file),
    connect() {
      const source = new AudioBufferSourceNode(context, { buffer, loop: true });
      source.start();
      const channels = buffer.numberOfChannels;
      return { node: mixedDown(source, channels), stereo: channels > 1, end: () => source.stop(), message: `Playing ${file.name}${remark}` };
    },
  };
});

// The open microphone as a source. It has an entry in the menu, which becomes a file of what it heard at its end.
function microphoneSource(stream, release) {
  let node;
  try {
    node = context.createMediaStreamSource(stream);
  } catch {
    throw new Refusal(`This browser cannot resample the microphone. Set it to ${context.sampleRate / 1000} kHz in the system’s sound settings, or play a recording.`);
  }
  const tape = new Tape(context.sampleRate), volume = $("volume").value, place = files.length;
  addToMenu(tape.file(`microphone-${++tapes}.wav`), `Microphone ${tapes}`);
  $("volume").value = Math.min(volume, MICROPHONE_DB);
  let restored = volume; // afterwards the volume returns, but not above a level that the reader has chosen since
  $("volume").oninput = () => { restored = Math.min(volume, $("volume").value); };
  stream.getAudioTracks()[0].onended = () => { stop(); say("The microphone was disconnected.", true); };
  const end = () => {
    release();
    $("volume").oninput = null;
    $("volume").value = restored;
    files[place] = tape.file(files[place].name);
    if (tape.length) unsaved.add(files[place]);
  };
  return { node, tape, end, message: "The microphone is open. Raise the volume slowly." };
}

const listen = () => start("microphone", "Waiting for the microphone…", async opening => {
  const mine = take;
  await opening; // a browser that cannot play has no use for the microphone
  if (mine !== take) return {};
  if (!navigator.mediaDevices) throw new Refusal("This browser gives the page no microphone. You can still play a recording.");
  const untouched = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  const stream = await navigator.mediaDevices.getUserMedia({ audio: untouched }).catch(error => {
    throw new Refusal(MICROPHONE_FAULTS[error.name] ?? `The microphone could not be opened: ${error.message}`);
  });
  const release = () => stream.getTracks().forEach(track => track.stop());
  return { release, connect: () => microphoneSource(stream, release) };
});

// A model that cannot run at the present rate needs a new graph, so the sound starts again.
function changeModel() {
  if (!context || rateFor(chosenModel(), context.sampleRate) === context.sampleRate) return;
  if (isOn("microphone")) return listen();
  if (isOn("recording")) return play(asked);
}

function takeDrop({ files: dropped, items }) {
  const entries = [...items].filter(item => item.kind === "file").map(item => item.webkitGetAsEntry?.());
  const file = [...dropped].find((_, i) => !entries[i]?.isDirectory);
  if (!dropped.length) throw new Refusal("That was not a file. Drop a sound file from your computer.");
  if (!file) throw new Refusal(`${dropped[0].name} is a folder. Drop one sound file, or use the command “tvf denoise” for a whole folder.`);
  return play(file, dropped.length > 1 ? `, one of the ${dropped.length} that you dropped. The page takes one file at a time.` : "");
}

async function download() {
  if (saving || starting) return;
  const file = finishedFile(), { model, alpha } = settings(), job = saving = { stage: `Reading ${file.name}…` };
  const showProgress = share => {
    if (job !== saving) throw new Refusal("cancelled");
    $("progress").value = share;
    $("saves").textContent = job.stage = `Cleaning ${file.name}: ${Math.floor(100 * share)}%`;
  };
  $("progress").removeAttribute("value"); // it moves to and fro until the length is known
  update();
  try {
    const sound = await decoded(file, own => rateFor(models[model], own));
    const wav = await cleaned(sound, models[model], alpha, showProgress);
    showProgress(1);
    const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(wav), download: cleanedName(file) });
    link.click();
    unsaved.delete(file);
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
    say(`Made ${link.download} with ${models[model].name} at alpha ${alpha.toFixed(2)}`);
  } catch (error) {
    if (job === saving) throw error;
  } finally {
    if (job === saving) saving = undefined;
    update();
  }
}

function cancelDownload() {
  if (!saving) return;
  saving = undefined;
  say("The download was cancelled.");
  update();
}

files.forEach((file, number) => $("recording").add(new Option(data.samples[number].label, number)));
models.forEach((model, number) => {
  const label = document.createElement("label");
  label.append(Object.assign(document.createElement("input"), { type: "radio", name: "model", value: number, checked: number === data.chosen }), model.name);
  $("models").append(label);
});
$("controls").oninput = update;
$("models").onchange = reporting(changeModel);
$("controls").onsubmit = event => event.preventDefault();
$("play").onclick = reporting(() => playing?.held ? context.resume() : play(finishedFile()));
$("stop").onclick = stop;
$("recording").onchange = reporting(() => isOn("recording") ? play(chosenFile()) : stop());
$("microphone").onclick = () => isOn("microphone") ? stop() : $("warning").showModal();
$("cancel").onclick = () => $("warning").close();
$("accept").onclick = reporting(() => { $("warning").close(); return listen(); });
$("choose").onclick = () => $("file").click();
$("file").onchange = reporting(() => { const [file] = $("file").files; $("file").value = ""; return file && play(file); });
$("download").onclick = reporting(download);
$("abandon").onclick = cancelDownload;
document.ondragover = event => event.preventDefault();
document.ondrop = reporting(event => { event.preventDefault(); return takeDrop(event.dataTransfer); });
document.onkeydown = event => {
  if (event.key !== "Escape" || $("warning").open) return;
  stop();
  cancelDownload();
};
window.onbeforeunload = event => {
  if (unsaved.size || playing?.tape) event.preventDefault();
};
window.onresize = draw;
update();

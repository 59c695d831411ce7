name: test
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: >-
          sudo apt-get update && sudo apt-get install -y --no-install-recommends
          ffmpeg sox ladspa-sdk pipewire-bin latexmk texlive-latex-extra texlive-fonts-recommended poppler-utils
          gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
      - run: bash .ci/run
  light:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 15
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install .
      - name: Denoise a folder, and explain a file
        working-directory: ${{ runner.temp }}
        run: |
          mkdir noisy
          python -c "import numpy, soundfile; [soundfile.write(f'noisy/{n}.wav', numpy.random.normal(0, .05, 96000), 48000) for n in 'ab']"
          tvf denoise noisy quiet
          tvf explain noisy/a.wav what.html
          python -c "import soundfile; a, b = (soundfile.read(f'{f}/b.wav')[0] for f in ('noisy', 'quiet')); assert len(a) == len(b) and b.std() < a.std() / 2"
  course:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash -el {0}
    steps:
      - uses: actions/checkout@v4
      - if: runner.os == 'macOS'
        run: sed -i '' '/pesq/d' environment.yml
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-file: environment.yml
      - run: pip install --no-deps . "pyclarity==0.9.*"
      - run: tvf course "$RUNNER_TEMP/Year 2 (DSP)"
      - run: jupyter execute nbs/method/{00,01,07,14,16}_*.ipynb

# The pages of a listening test. `tvf listen prepare` fills in the name and the sounds, and repeats the trial.
testname: Listening test
bufferSize: 2048
stopOnErrors: true
showButtonPreviousPage: true
remoteService: service/write.php
pages:
  - type: generic
    id: welcome
    name: Welcome
    content: >-
      You will hear several versions of short recordings of speech, and rate each version against a clean
      reference. Please wear headphones in a quiet room. <b>Turn your volume down before you go on.</b>
      Stop at any time if a sound is uncomfortable.
  - type: volume
    id: volume
    name: Volume
    content: >-
      This is the loudest sound in the test. Play it, and raise the volume slowly until it is comfortable.
      Then leave the volume as it is for the whole test.
    defaultVolume: 0.2
  - type: mushra
    name: Trial
    content: >-
      Rate the overall quality of each version against the reference. Take into account both the background
      noise and any damage to the speech. One version is the reference itself, and should get 100.
    showWaveform: true
    enableLooping: true
    randomize: true
    showConditionNames: false
    # Our anchor is among the stimuli, matched in loudness and amplified like the rest.
    createAnchor35: false
    createAnchor70: false
  # webMUSHRA sends the code unescaped, so one & in it would spoil this send and every later one: hence the script.
  # Its last box cannot be closed, and appears whether or not the save worked. `showErrors` is no help, because
  # under PHP 8 it reports an error after every good save too.
  - type: finish
    name: Send your ratings
    content: >-
      Enter the code that the experimenter gave you, not your name, and send your ratings.
      <script>document.oninput = function (event) {
      if (event.target.id == "listener") event.target.value = event.target.value.replace(/[&%+\\]/g, "-");
      };</script>
    popupContent: >-
      Keep this page open until the experimenter confirms that your ratings have arrived.
      <button id="again" onclick="$('#send_results').click()">Send again</button>
    showResults: false
    writeResults: true
    questionnaire:
      - type: text
        label: Listener code
        name: listener

"""The host model of audio: a linear predictor and an error variance for each short frame."""

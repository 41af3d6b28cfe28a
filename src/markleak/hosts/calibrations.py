"""Every constant by which a host model's intervals are widened, in one place.

`markleak benchmark calibration` refits those in `REFITTED` on one set of media, and checks them on
another. `JPEG_ERROR` comes from that refit. All the others were set by hand, on the photographs and
recordings that shaped the models. docs/calibration.md sets them beside their refitted values.
"""

from dataclasses import replace

from markleak.core.model import Calibration

# Local variances are fitted to the same residuals as the key, which then seem smaller and more
# telling than they are. That is alike in all blocks, so their spread does not show it.
PICTURE_OVERDISPERSION = 1.45
SOUND_OVERDISPERSION = 1.25

# Errors that no amount of data averages away, as shares of the key's size.
# A host's residuals are not quite independent.
LASTING_ERROR = 0.004
# Gain times key was rounded to whole levels, with errors that recur wherever the gain does.
MASK_ERROR = 0.05
# A picture's cosines are not quite logistic, and far from it if it was a JPEG before it was marked.
JPEG_ERROR = 0.26
# A recording's gains come from a guess at the host, and embedders round the scaled key.
GAIN_ERROR = 0.01

REFITTED = {
    "picture_overdispersion": PICTURE_OVERDISPERSION,
    "lasting_error": LASTING_ERROR,
    "mask_error": MASK_ERROR,
    "jpeg_error": JPEG_ERROR,
    "sound_overdispersion": SOUND_OVERDISPERSION,
    "gain_error": GAIN_ERROR,
}

# The factor by which a recording's predictor overrates what its longest waves tell.
LONG_WAVE_OVERDISPERSION = 4.0

_MEDIA = Calibration(model_error=LASTING_ERROR, scheme_misfit=0.15)
LARGE_BLOCKS = replace(_MEDIA, overdispersion=PICTURE_OVERDISPERSION)
# The host's own pattern is in levels of 255, and rounding in a codec makes it.
SMALL_BLOCKS = replace(LARGE_BLOCKS, size_error=0.06, host_pattern_sd=0.02)
UNDER_A_MASK = replace(SMALL_BLOCKS, model_error=MASK_ERROR)
THROUGH_JPEG = replace(LARGE_BLOCKS, model_error=JPEG_ERROR)

# The predictor's variances rest on long frames. Those of the last solve, on a spectrogram, do not,
# and that applies `SOUND_OVERDISPERSION` itself.
PREDICTED_SOUND = _MEDIA
SOUND_WITH_A_GAIN = replace(_MEDIA, model_error=GAIN_ERROR)
SOUND_IN_COSINES = replace(SOUND_WITH_A_GAIN, overdispersion=SOUND_OVERDISPERSION)

# The blocks of a real host have a faint mean pattern of their own.
BARE_BLOCKS = Calibration(scheme_misfit=0.02)
# The harmonics of a weak echo's log spectrum are no second key.
SPECTRA = Calibration(scheme_misfit=0.03)

"""Four of the-a-files' methods for 16-bit mono sound: `dsss`, `lwt`, `improved` and `echo`.

    pip install --no-deps --target packages the-a-files==2.0.1 PyWavelets==1.9.0
    PYTHONPATH=packages markleak audit clips/*.wav -o audit \\
        --watermarker examples/published/a_files.py:dsss

`improved` is improved spread spectrum. `lwt` and `echo` take no key. All run at the package's own
strengths. The package is under the GPL: this file calls it, and holds none of its code.
"""

from taf.methods.DsssMethod import DsssMethod
from taf.methods.EchoMethod import EchoMethod
from taf.methods.ImprovedSpreadSpectrumMethod import ImprovedSpreadSpectrumMethod
from taf.methods.LwtMethod import LwtMethod

FULL_SCALE = 32768


class Method:
    payload_bits = 16

    def __init__(self, from_key):
        self.from_key = from_key

    def embed(self, host, payload, key):
        return FULL_SCALE * self.from_key(key).encode(host / FULL_SCALE, list(map(int, payload)))

    def decode(self, marked, key):
        return self.from_key(key).decode(marked / FULL_SCALE, self.payload_bits)


dsss = Method(lambda key: DsssMethod(key=key))
lwt = Method(lambda key: LwtMethod())
improved = Method(lambda key: ImprovedSpreadSpectrumMethod(key=key))
echo = Method(lambda key: EchoMethod())

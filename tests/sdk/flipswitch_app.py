"""Prints each change that the SDK's listener hears of, for a minute at most."""

import sys
import time

from flipswitch import FlipswitchProvider
from openfeature import api

provider = FlipswitchProvider(api_key="key", base_url=sys.argv[1])
provider.add_flag_change_listener(
    lambda change: print(f"changed={change.flag_key}", flush=True)
)
api.set_provider(provider)
time.sleep(60)

"""Prints a flag's value whenever it differs, for a minute at most."""

import sys
import time

from flagsmith import Flagsmith

flag_api, flagcast = sys.argv[1:]
client = Flagsmith(
    environment_key="ser.server-key",
    api_url=f"{flag_api}/api/v1/",
    enable_local_evaluation=True,
    enable_realtime_updates=True,
    realtime_api_url=flagcast,
)

shown = None
for _ in range(3000):
    value = client.get_environment_flags().get_feature_value("banner")
    if value != shown:
        print(f"banner={value}", flush=True)
        shown = value
    time.sleep(0.02)

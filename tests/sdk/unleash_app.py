"""Prints a flag's state whenever it differs, for a minute at most."""

import os
import sys
import time

from UnleashClient import UnleashClient

url, token, mode = sys.argv[1:]
client = UnleashClient(
    url=url,
    app_name=f"python-{mode}",
    custom_headers={"Authorization": token},
    refresh_interval=1,
    cache_directory=os.environ["TMPDIR"],
    experimental_mode={"type": mode},
)
client.initialize_client()

shown, count = None, 0
for _ in range(3000):
    state = "on" if client.is_enabled("dark-mode", {"userId": "u1"}) else "off"
    if state != shown and client.feature_definitions():
        print(f"{count}: {state}", flush=True)
        shown, count = state, count + 1
    time.sleep(0.02)

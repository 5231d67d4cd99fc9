"""Make a simulated feed live: `pace.py N` passes on N JSON lines a second, stamped with the present."""

import json
import sys
import time

interval = 1 / float(sys.argv[1])
for line in sys.stdin:
    print(json.dumps(json.loads(line) | {"time": time.time()}), flush=True)
    time.sleep(interval)

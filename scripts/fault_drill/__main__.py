import argparse
import json
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from driftline_connectors.kafka.broker import missing_tools
from scripts.fault_drill.drill import Drill
from scripts.fault_drill.faults import FULL, QUICK
from scripts.fault_drill.verify import FLAWS

parser = argparse.ArgumentParser(prog="scripts/chaos", description="Fault drills against real Kafka.")
parser.add_argument("--quick", action="store_true", help="a few faults, in about a minute")
parser.add_argument("--json", action="store_true", help="print one JSON object")
parser.add_argument("--seed", type=int, default=1, metavar="N", help="of the feed and the order of faults")
arguments = parser.parse_args()
if problem := missing_tools():
    sys.exit(f"error: {problem}")

# Unwinding is what stops the broker and the workers.
signal.signal(signal.SIGTERM, signal.default_int_handler)
folder = Path(tempfile.mkdtemp(prefix="driftline-chaos-"))
report = Drill(folder, arguments.seed).run(QUICK if arguments.quick else FULL)
print(json.dumps(report) if arguments.json else "\n".join(f"{name:32}{x}" for name, x in report.items()))
if report["error"] or any(report[name] for name in FLAWS):
    sys.exit(f"error: the drill failed; its logs and topics are in {folder}")
shutil.rmtree(folder)

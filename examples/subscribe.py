"""Print each channel's SOC: python examples/subscribe.py [HOST [PORT]]"""

import json
import sys

from paho.mqtt import subscribe


def show(client, userdata, message):
    print(message.topic, f"SOC {json.loads(message.payload)['soc']:.1%}", flush=True)


host = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1"
port = int(sys.argv[2]) if len(sys.argv) > 2 else 1883
subscribe.callback(show, "cellgauge/+/+/state", hostname=host, port=port)

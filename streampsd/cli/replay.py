"""`streampsd replay`: send files through an MQTT broker, as a sensor would."""

import argparse
import math
from pathlib import Path

from streampsd.cli.recording import add_files
from streampsd.core.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_files(parser)
    add("--broker", required=True, metavar="URL", help="mqtt://[USER@]HOST:PORT, or mqtts://")
    add("--channel", help="a channel or a pattern to send, or a name for a file's only channel")
    add(
        "--speed",
        type=float,
        default=1.0,
        metavar="X",
        help="a multiple of real time, or 0 for no delay (default 1)",
    )
    add(
        "--password-file",
        metavar="FILE",
        help="holds the password (default: $STREAMPSD_MQTT_PASSWORD)",
    )
    add("--ca-file", metavar="FILE", help="the authority that signed the broker's certificate")
    add("--cert-file", metavar="FILE", help="the client's certificate, if the broker asks for one")
    add("--key-file", metavar="FILE", help="the private key of that certificate")
    add(
        "--client-id", metavar="ID", help="the MQTT client id, if the broker admits only known ones"
    )
    add("--max-message-bytes", type=int, metavar="N", help="the largest message (default 65536)")


def run(args: argparse.Namespace) -> None:
    from streampsd.mqtt import message
    from streampsd.mqtt.publish import send
    from streampsd.mqtt.sender import Sender
    from streampsd.readers import open_files
    from streampsd.settings.validation import validated

    if not 0 <= args.speed < math.inf:
        raise InputError(f"--speed must be 0 or more, not {args.speed:g}")
    keys = {key: value for key, value in vars(args).items() if key in Sender.model_fields}
    given = {key: value for key, value in keys.items() if value is not None}
    try:
        broker = validated(Sender, {"url": args.broker, **given}, Path.cwd())
    except InputError as error:
        key, _, cause = str(error).partition(": ")
        if key in given:
            raise InputError(f"--{key.replace('_', '-')}: {cause}") from None
        raise InputError(f"--broker: {str(error).removeprefix('url: ')}") from None
    channels = [args.channel] if args.channel else []
    recordings = open_files(args.files, channels, rate=args.rate, start=args.start, relabel=True)
    pace = f"at {args.speed:g} times real time" if args.speed else "at once"
    for timing in dict.fromkeys(each.timing for each in recordings if each.timing):
        print(timing)
    for each in recordings:
        print(
            f"Sending {each.seconds:g} s at {each.sample_rate:g} Hz from GPS {each.gps_start:.15g} "
            f"to {message.topic(message.DATA, each.channel)}, {pace}",
            flush=True,
        )
    send(broker, *(each.chunks() for each in recordings), speed=args.speed)
    print("The broker has it all.")

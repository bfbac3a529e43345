"""Station files with a response that is known in closed form."""

from streampsd.core.gpstime import unix_from_gps

CORNER_HZ = 0.5
CHANNEL = "XX.STA.00.BHZ"


def amplitude(frequencies, gain):
    """That of one zero at 0 and one pole at the corner."""
    return gain * frequencies / (frequencies**2 + CORNER_HZ**2) ** 0.5


def write_station(path, epochs, unit="M/S", stages=True, rate=32.0):
    """`epochs` maps a SEED name to a list of (GPS start, GPS end or None, gain)."""
    from math import pi

    from obspy import UTCDateTime
    from obspy.core import inventory as inv

    def channel(name, start, end, gain):
        at_one = amplitude(1.0, gain)
        units = {"input_units": unit, "output_units": "COUNTS"}
        stage = inv.PolesZerosResponseStage(
            1, at_one, 1.0, unit, "COUNTS", "LAPLACE (RADIANS/SECOND)", 1.0,
            [0j], [complex(-2 * pi * CORNER_HZ)], gain / at_one,
        )  # fmt: skip
        response = inv.Response(
            instrument_sensitivity=inv.InstrumentSensitivity(at_one, 1.0, **units),
            response_stages=[stage] * stages,
        )
        start, end = (gps and UTCDateTime(unix_from_gps(gps)) for gps in (start, end))
        *_, location, code = name.split(".")
        dates = {"start_date": start, "end_date": end}
        return inv.Channel(code, location, 0, 0, 0, 0, sample_rate=rate, response=response, **dates)

    channels = [channel(name, *epoch) for name, listed in epochs.items() for epoch in listed]
    network = inv.Network("XX", [inv.Station("STA", 0, 0, 0, channels)])
    inv.Inventory([network]).write(str(path), "STATIONXML")
    return path

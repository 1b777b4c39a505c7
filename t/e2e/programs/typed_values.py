"""Usage: typed_values.py CLIENT HOST:PORT store|check"""
import datetime
import sys

VALUES = {
    "bytes": b"\x00\r\nEND\r\n\xff", "text": "grüße", "integer": -42, "float": 1.5,
    "empty": "", "dict": {"list": [1, (2, 3)], "date": datetime.date(2009, 10, 11)},
    "large": "compressible " * 20000,
}


def connect(name, address):
    if name == "pymemcache":
        from pymemcache import Client, serde
        return Client(address, serde=serde.pickle_serde)
    import pylibmc
    return pylibmc.Client([address], binary=name == "pylibmc-binary",
                          behaviors={"_poll_timeout": 60000})


def main(name, address, action):
    client = connect(name, address)
    values = {f"{name}:{key}": value for key, value in VALUES.items()}
    counter, deleted = f"{name}:counter", f"{name}:deleted"
    if action == "store":
        assert client.set_multi({**values, counter: 40, deleted: 1}) == []
        client.delete(deleted)
        assert client.incr(counter, 2) == 42
    found = client.get_multi([*values, counter, deleted])
    assert found == {**values, counter: 42}
    assert all(type(found[key]) is type(value) for key, value in values.items())
    print("ok")


main(*sys.argv[1:])

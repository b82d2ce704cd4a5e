"""Writes bags as ROS 1's and ROS 2's recorders do."""

import dataclasses
import functools

import numpy as np
from rosbags import rosbag1, rosbag2, typesys

from tests.firmware_bridge.ros_drivers import FAULTS, sound

TYPE = "sensor_msgs/msg/BatteryState"
START_S = 1.75e9


@functools.cache
def store_of(name):
    if name != "ROS1_MELODIC":
        return typesys.get_typestore(typesys.Stores[name])
    definition = store_of("ROS1_NOETIC").generate_msgdef(TYPE)[0].splitlines()
    definition = "\n".join(line for line in definition if "temperature" not in line)
    store = typesys.get_typestore(typesys.Stores.EMPTY)
    store.register(typesys.get_types_from_msg(definition, TYPE))
    store.register(typesys.get_types_from_msg("string data", "std_msgs/msg/String"))
    return store


def driven(samples, fault="none"):
    """A log as a driver's messages, each with the time at which it is recorded."""
    unknown = np.full(len(samples), np.nan)
    optional = (unknown if own is None else own for own in (samples.soc, samples.temperature_c))
    time_s = samples.time_s - samples.time_s[0] + START_S
    rows = np.column_stack([time_s, samples.voltage_v, samples.current_a, *optional]).tolist()
    for number, row in enumerate(rows):
        fields = sound(*row)
        yield row[0], {**fields, **FAULTS[fault](fields, number)}


def _message(store, fields):
    seconds, fraction = divmod(fields["stamp_s"], 1)
    stamp = store.types["builtin_interfaces/msg/Time"](int(seconds), int(fraction * 1e9))
    header = store.types["std_msgs/msg/Header"]
    sequence = {"seq": 0} if "seq" in header.__dataclass_fields__ else {}
    fields = {**fields, "header": header(**sequence, stamp=stamp, frame_id=fields.get("frame", ""))}
    own = {
        f.name: fields[f.name] for f in dataclasses.fields(store.types[TYPE]) if f.name in fields
    }
    arrays = {k: np.array(v, np.float32) for k, v in own.items() if isinstance(v, list)}
    return store.types[TYPE](**{**own, **arrays})


def write_bag(path, messages, storage="SQLITE3", store=None, compression=None):
    """`storage` is BAG for ROS 1. A message's `topic` is /battery_state unless it has one."""
    types = store_of(store or ("ROS1_NOETIC" if storage == "BAG" else "ROS2_HUMBLE"))
    if storage == "BAG":
        writer, serialise = rosbag1.Writer(path), types.serialize_ros1
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        serialise = types.serialize_cdr
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        writer.add_connection("/chatter", "std_msgs/msg/String", typestore=types)
        connect = functools.cache(lambda topic: writer.add_connection(topic, TYPE, typestore=types))
        for time_s, fields in messages:
            raw = serialise(_message(types, fields), TYPE)
            writer.write(connect(fields.get("topic", "/battery_state")), round(time_s * 1e9), raw)
    return path

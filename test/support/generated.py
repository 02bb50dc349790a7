"""Blank rclpy messages by type name, for the encoders of support.stacks."""

import importlib


def message_class(type_name):
    package, _, name = type_name.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


def generated_message(type_name):
    return message_class(type_name)()

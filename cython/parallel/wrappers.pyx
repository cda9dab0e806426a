"""A function wrapper that adds no Python frame, so that warnings still name the caller's line."""


def wrapped(function, context):
    def call(*args, **kwargs):
        with context(args, kwargs) as (passed, named):
            return function(*passed, **named)

    return call

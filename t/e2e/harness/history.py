"""Checks that what clients saw of one key could have come from one server."""
import collections

# `argument` and a get's `result` are numbers. An operation whose outcome nobody learned has
# `returned` None: it may take effect at any time after `called`, or never.
Operation = collections.namedtuple("Operation", "called returned verb argument result client")


def apply(value, operation):
    """Returns the key's new value and the reply. None is an absent key."""
    verb, argument = operation.verb, operation.argument
    if verb == "get":
        return value, value
    if verb == "set" or (verb == "add" and value is None):
        return argument, "STORED"
    if verb == "add":
        return value, "NOT_STORED"
    if value is None:
        return None, "NOT_FOUND"
    if verb == "delete":
        return None, "DELETED"
    if verb == "incr":
        return value + argument, str(value + argument)
    expected, new = argument  # cas
    return (new, "STORED") if value == expected else (value, "EXISTS")


def take_effect(worlds, pending, target, evicts):
    """The worlds in which `target` has taken effect, after any of the other pending operations.

    A world is a value, and the pending operations that have taken effect to get there."""
    seen, unexplored, results = set(worlds), list(worlds), set()
    while unexplored:
        value, done = unexplored.pop()
        if target in done:
            results.add((value, done - {target}))
            continue
        if evicts and (world := (None, done)) not in seen:
            seen.add(world)
            unexplored.append(world)
        for operation in pending - done:
            new_value, reply = apply(value, operation)
            fits = new_value != value if operation.returned is None else reply == operation.result
            if fits and (world := (new_value, done | {operation})) not in seen:
                seen.add(world)
                unexplored.append(world)
    return results


def first_violation(operations, evicts=False):
    """The first operation that no order explains, or None. The key starts out absent,
    and if the server `evicts`, may become so again at any moment.

    This is Lowe's just-in-time linearization: an operation is placed only when it returns."""
    events = [(each.called, False, each) for each in operations]
    events += [(each.returned, True, each) for each in operations if each.returned is not None]
    worlds, pending = {(None, frozenset())}, set()
    for _, returns, operation in sorted(events, key=lambda event: event[:2]):
        if returns:
            if not (worlds := take_effect(worlds, pending, operation, evicts)):
                return operation
            pending.remove(operation)
        else:
            pending.add(operation)
    return None


def assert_linearizable(key, operations, evicts):
    if culprit := first_violation(operations, evicts):
        before = sorted((each for each in operations if each.called <= culprit.returned),
                        key=lambda each: each.called)
        shown = [each for each in before[:-20] if each.returned is None] + before[-20:]
        raise AssertionError(f"no order of the operations on {key} explains {culprit}:\n"
                             + "\n".join(map(str, shown)))

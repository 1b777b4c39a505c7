/* Reads what the etcd program prints. */
#pragma once

#include "base/error.h"
#include "base/slice.h"

enum etcd_line_kind {
    ETCD_LINE_CHATTER, /* such as the complaints that go on for as long as another voter is down */
    ETCD_LINE_NOTABLE, /* an operator should see it */
    ETCD_LINE_PLAIN,   /* no entry of its log: perhaps a panic, or an error in its flags */
    ETCD_LINE_FATAL,
};

/* Takes a line of its log, which is in JSON, and gives the message. */
enum etcd_line_kind etcd_output_read_line(struct slice line, struct error *message);

/* Takes a line of `etcd --version`. Returns 304 for release 3.4, or 0 if the line names none. */
unsigned etcd_output_read_version(struct slice line);

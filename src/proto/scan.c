#include "proto/scan.h"

enum step scan_admin(struct parser_scan *scan, enum admin_command command)
{
    scan->request->command = COMMAND_BARRIER;
    style_set_code(scan->request, command);
    if (command == ADMIN_QUIT)
        scan->parser->state = PARSER_FINISHED;
    if (command == ADMIN_LOGIN || command == ADMIN_SASL_START || command == ADMIN_SASL_STEP)
        scan->parser->state = PARSER_CHECKING_LOGIN;
    return STEP_REQUEST;
}

enum step scan_refuse_too_large(struct parser_scan *scan, uint64_t skip_bytes)
{
    struct request *request = scan->request;

    scan->parser->skip_bytes = skip_bytes;
    if (request->command != COMMAND_SET || (request->options & REQUEST_COMPARE))
        return scan_refuse(scan, FAULT_TOO_LARGE);

    /* The client meant to replace the old value, which must not be served in its stead. */
    request->command = COMMAND_DELETE;
    request->options = 0;
    style_set_code(request, FAULT_TOO_LARGE);
    return STEP_REQUEST;
}

enum step scan_data_block(struct parser_scan *scan, size_t value_bytes)
{
    size_t block_bytes = value_bytes + 2;

    if (scan->rest.length < block_bytes)
        return scan_starve(scan, block_bytes - scan->rest.length);

    struct slice block = slice_take(&scan->rest, block_bytes);
    if (memcmp(block.bytes + value_bytes, "\r\n", 2) != 0)
        return scan_refuse(scan, FAULT_BAD_CHUNK);
    scan->request->value = (struct slice){block.bytes, value_bytes};
    return STEP_REQUEST;
}

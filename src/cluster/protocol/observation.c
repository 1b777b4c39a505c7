/* A list of findings is a u32 count, and for each a span, a u16 node number, a u8 kind and a
 * u64 amount. */
#include "cluster/protocol/observation.h"

#include "base/memory.h"

void findings_add(struct findings *findings, struct finding finding)
{
    assert(finding.kind < FINDING_KINDS);
    findings->entries = memory_resize(findings->entries, findings->count + 1, sizeof finding);
    findings->entries[findings->count++] = finding;
}

void findings_free(struct findings *findings)
{
    free(findings->entries);
    *findings = (struct findings){0};
}

void findings_encode(struct buffer *body, const struct finding *entries, size_t count)
{
    encode_u32(body, (uint32_t)count);
    for (size_t i = 0; i < count; i++) {
        encode_span(body, entries[i].span);
        encode_u16(body, entries[i].number);
        encode_u8(body, entries[i].kind);
        encode_u64(body, entries[i].amount);
    }
}

void findings_decode(struct decoder *body, size_t count_max, struct findings *findings)
{
    size_t count = decode_u32(body);

    decoder_require(body, count <= count_max);
    for (size_t i = 0; i < count && !body->failed; i++) {
        struct finding finding = {.span = decode_span(body)};

        finding.number = decode_u16(body);
        finding.kind = decode_u8(body);
        finding.amount = decode_u64(body);
        if (finding.kind < FINDING_KINDS)
            findings_add(findings, finding);
    }
}

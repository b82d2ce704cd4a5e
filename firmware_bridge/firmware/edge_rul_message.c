#include "edge_rul_message.h"

#include <string.h>

/* Both CRCs run in the top bits of 16, so one loop serves them. */
static uint16_t crc(const uint8_t *data, size_t size, uint16_t polynomial, uint16_t value)
{
    for (size_t i = 0; i < size; i++) {
        value = (uint16_t)(value ^ ((unsigned)data[i] << 8));
        for (int bit = 0; bit < 8; bit++) {
            value = (uint16_t)(((unsigned)value << 1) ^ ((value & 0x8000u) ? polynomial : 0u));
        }
    }
    return value;
}

static uint16_t field(const uint8_t *data, unsigned start, unsigned width)
{
    uint16_t value = 0;
    for (unsigned i = 0; i < width; i++) {
        unsigned bit = ((unsigned)data[(start + i) / 8] >> ((start + i) % 8)) & 1u;
        value = (uint16_t)(value | (bit << i));
    }
    return value;
}

bool edge_rul_decode(const uint8_t *data, size_t size, edge_rul_estimate *out)
{
    static const uint8_t coverage_percent[4] = {0, 66, 80, 90};

    if (size != 8 || ((crc(data, 7, 0x1D00u, 0xFF00u) >> 8) ^ 0xFF) != data[7] ||
        field(data, 47, 3) > EDGE_RUL_STALE) {
        return false;
    }
    out->rul_cycles = field(data, 0, 13);
    out->rul_low_cycles = field(data, 13, 13);
    out->rul_high_cycles = field(data, 26, 13);
    out->soh_half_percent = (uint8_t)field(data, 39, 8);
    out->status = (edge_rul_status)field(data, 47, 3);
    out->coverage_percent = coverage_percent[field(data, 50, 2)];
    out->counter = (uint8_t)field(data, 52, 4);
    return true;
}

/* A sliding window has no state to lose, so it is in step again after any noise. */
bool edge_rul_feed(edge_rul_parser *parser, uint8_t byte, edge_rul_estimate *out)
{
    static const uint8_t header[4] = {0xE5, 0x52, 0x01, 0x08};
    uint8_t *window = parser->window;

    memmove(window, window + 1, EDGE_RUL_SERIAL_SIZE - 1);
    window[EDGE_RUL_SERIAL_SIZE - 1] = byte;
    return memcmp(window, header, sizeof header) == 0 &&
           crc(window, EDGE_RUL_SERIAL_SIZE, 0x1021u, 0xFFFFu) == 0 &&
           edge_rul_decode(window + sizeof header, 8, out);
}

bool edge_rul_decode_days(const uint8_t *data, size_t size, edge_rul_days *out)
{
    if (size != 8 || (crc(data, 7, 0x1D00u, 0xFF00u) >> 8) != data[7] ||
        field(data, 48, 3) > EDGE_RUL_STALE) {
        return false;
    }
    out->rul_days = field(data, 0, 16);
    out->rul_low_days = field(data, 16, 16);
    out->rul_high_days = field(data, 32, 16);
    out->status = (edge_rul_status)field(data, 48, 3);
    out->counter = (uint8_t)field(data, 52, 4);
    return true;
}

bool edge_rul_fed_days(const edge_rul_parser *parser, edge_rul_days *out)
{
    static const uint8_t header[4] = {0xE5, 0x44, 0x01, 0x08};

    return memcmp(parser->window, header, sizeof header) == 0 &&
           crc(parser->window, EDGE_RUL_SERIAL_SIZE, 0x1021u, 0xFFFFu) == 0 &&
           edge_rul_decode_days(parser->window + sizeof header, 8, out);
}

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

/* The payload, if the window holds a sound frame with that second byte. */
static const uint8_t *payload(const edge_rul_parser *parser, uint8_t marker)
{
    const uint8_t *window = parser->window;
    bool is_sound = window[0] == 0xE5 && window[1] == marker && window[2] == 0x01 &&
                    window[3] == 0x08 && crc(window, EDGE_RUL_SERIAL_SIZE, 0x1021u, 0xFFFFu) == 0;

    return is_sound ? window + 4 : NULL;
}

/* A sliding window has no state to lose, so it is in step again after any noise. */
bool edge_rul_feed(edge_rul_parser *parser, uint8_t byte, edge_rul_estimate *out)
{
    uint8_t *window = parser->window;
    const uint8_t *data;

    memmove(window, window + 1, EDGE_RUL_SERIAL_SIZE - 1);
    window[EDGE_RUL_SERIAL_SIZE - 1] = byte;
    data = payload(parser, 0x52);
    return data != NULL && edge_rul_decode(data, 8, out);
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
    const uint8_t *data = payload(parser, 0x44);

    return data != NULL && edge_rul_decode_days(data, 8, out);
}

bool edge_rul_decode_health(const uint8_t *data, size_t size, edge_rul_health *out)
{
    uint16_t event;

    if (size != 8 || ((crc(data, 7, 0x1D00u, 0xFF00u) >> 8) ^ 0xFF ^ 0xA5) != data[7]) {
        return false;
    }
    event = field(data, 39, 4);
    out->capacity_10_mah = field(data, 0, 16) | (uint32_t)field(data, 16, 2) << 16;
    out->capacity_error_half_percent = (uint8_t)field(data, 18, 5);
    out->resistance_100_micro_ohm = field(data, 23, 14);
    out->action = (edge_rul_action)field(data, 37, 2);
    out->event = event > EDGE_RUL_CELL_FAILURE ? EDGE_RUL_OTHER_EVENT : (edge_rul_event)event;
    out->cell = field(data, 43, 9);
    out->counter = (uint8_t)field(data, 52, 4);
    return true;
}

bool edge_rul_fed_health(const edge_rul_parser *parser, edge_rul_health *out)
{
    const uint8_t *data = payload(parser, 0x48);

    return data != NULL && edge_rul_decode_health(data, 8, out);
}

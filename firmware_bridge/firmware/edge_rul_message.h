/* Decoder for edge-rul's estimate message. C99, no allocation. Layout: docs/message.md. */
#ifndef EDGE_RUL_MESSAGE_H
#define EDGE_RUL_MESSAGE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define EDGE_RUL_DEFAULT_CAN_ID 0x18FF52E0UL /* extended */
#define EDGE_RUL_DEFAULT_DAYS_CAN_ID 0x18FF53E0UL
#define EDGE_RUL_DEFAULT_HEALTH_CAN_ID 0x18FF54E0UL
#define EDGE_RUL_NO_CAPACITY 262143UL
#define EDGE_RUL_NO_CAPACITY_ERROR 31u
#define EDGE_RUL_NO_RESISTANCE 16383u
#define EDGE_RUL_NO_DAYS 65535u
#define EDGE_RUL_NO_CYCLES 8191u
#define EDGE_RUL_NO_SOH 255u
#define EDGE_RUL_SERIAL_SIZE 14u

typedef enum {
    EDGE_RUL_OK,
    EDGE_RUL_WARMING_UP,
    EDGE_RUL_OUT_OF_DISTRIBUTION,
    EDGE_RUL_END_OF_LIFE,
    EDGE_RUL_STALE
} edge_rul_status;

typedef struct {
    uint16_t rul_cycles; /* or EDGE_RUL_NO_CYCLES, like both bounds */
    uint16_t rul_low_cycles;
    uint16_t rul_high_cycles;
    uint8_t soh_half_percent; /* or EDGE_RUL_NO_SOH */
    uint8_t coverage_percent; /* at least this: 0, 66, 80 or 90 */
    uint8_t counter;          /* 0 to 15, rolling */
    edge_rul_status status;
} edge_rul_estimate;

typedef struct {
    uint16_t rul_days; /* or EDGE_RUL_NO_DAYS, like both bounds */
    uint16_t rul_low_days;
    uint16_t rul_high_days;
    uint8_t counter; /* that of the estimate before it */
    edge_rul_status status;
} edge_rul_days;

typedef enum {
    EDGE_RUL_KEEP_LOGGING,
    EDGE_RUL_TEST,
    EDGE_RUL_RETIRE,
    EDGE_RUL_NO_ACTION
} edge_rul_action;

typedef enum {
    EDGE_RUL_NO_EVENT,
    EDGE_RUL_CAPACITY_STEP,
    EDGE_RUL_KNEE,
    EDGE_RUL_SELF_DISCHARGE,
    EDGE_RUL_CURRENT_SENSOR,
    EDGE_RUL_CELL_SENSOR,
    EDGE_RUL_SETTINGS,
    EDGE_RUL_OVERHEATING,
    EDGE_RUL_CELL_FAILURE,
    EDGE_RUL_OTHER_EVENT = 15 /* a kind that this decoder does not know */
} edge_rul_event;

typedef struct {
    uint32_t capacity_10_mah;            /* or EDGE_RUL_NO_CAPACITY */
    uint16_t resistance_100_micro_ohm;   /* or EDGE_RUL_NO_RESISTANCE */
    uint16_t cell;                       /* the event's, counted from 1, or 0 */
    uint8_t capacity_error_half_percent; /* or EDGE_RUL_NO_CAPACITY_ERROR */
    uint8_t counter;                     /* that of the estimate before it */
    edge_rul_action action;
    edge_rul_event event; /* the worst that needs attention */
} edge_rul_health;

/* Zero it before the first byte. */
typedef struct {
    uint8_t window[EDGE_RUL_SERIAL_SIZE];
} edge_rul_parser;

/* Decodes a CAN frame's data. Returns false, leaving *out alone, if it is damaged. */
bool edge_rul_decode(const uint8_t *data, size_t size, edge_rul_estimate *out);

/* Takes one byte from the UART. Returns true when it completes a sound frame. */
bool edge_rul_feed(edge_rul_parser *parser, uint8_t byte, edge_rul_estimate *out);

/* The same for the message of days. */
bool edge_rul_decode_days(const uint8_t *data, size_t size, edge_rul_days *out);

/* Call it after edge_rul_feed. Returns true if that byte completed a sound frame of days. */
bool edge_rul_fed_days(const edge_rul_parser *parser, edge_rul_days *out);

/* The same two for the message of health. */
bool edge_rul_decode_health(const uint8_t *data, size_t size, edge_rul_health *out);
bool edge_rul_fed_health(const edge_rul_parser *parser, edge_rul_health *out);

#ifdef __cplusplus
}
#endif

#endif

/* medium RADIOS PERCENT: the air between mac80211_hwsim's radios, which stand in a line and hear only the next ones.
 * Each try at a frame is lost with that chance. A unicast frame is tried as often as its sender asks, and the sender
 * learns the outcome, so its rate control and its estimate of throughput see the loss. The protocol is that of
 * mac80211_hwsim.h, which the kernel does not export. */
#include <linux/genetlink.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

enum { CMD_REGISTER = 1, CMD_FRAME, CMD_TX_INFO };
enum { RECEIVER = 1, TRANSMITTER, FRAME, FLAGS, RX_RATE, SIGNAL, TX_INFO, COOKIE };
enum { NO_ACK = 2, WAS_ACKED = 4, RATES = 4 };

struct rate {
    int8_t index;
    uint8_t tries;
};

static union {
    struct nlmsghdr header;
    uint8_t bytes[16384];
} in, out;
static int kernel, radios, percent;
static uint16_t family;
static const int32_t signal_dbm = -60;

static void begin(uint16_t to, uint8_t command) {
    struct genlmsghdr generic = {.cmd = command, .version = 1};
    out.header = (struct nlmsghdr){NLMSG_LENGTH(GENL_HDRLEN), to, NLM_F_REQUEST, 0, 0};
    memcpy(NLMSG_DATA(&out.header), &generic, sizeof generic);
}

static void put(uint16_t kind, const void *value, size_t size) {
    struct nlattr attribute = {NLA_HDRLEN + size, kind};
    memcpy(out.bytes + out.header.nlmsg_len, &attribute, sizeof attribute);
    memcpy(out.bytes + out.header.nlmsg_len + NLA_HDRLEN, value, size);
    out.header.nlmsg_len += NLA_ALIGN(attribute.nla_len);
}

static void finish(void) {
    if (send(kernel, &out, out.header.nlmsg_len, 0) < 0) perror("medium: send");
}

static struct nlattr *find(uint16_t kind) {
    for (size_t at = NLMSG_LENGTH(GENL_HDRLEN); at < in.header.nlmsg_len;) {
        struct nlattr *attribute = (struct nlattr *)(in.bytes + at);
        if (attribute->nla_type == kind) return attribute;
        at += NLA_ALIGN(attribute->nla_len);
    }
    fprintf(stderr, "medium: the kernel sent no attribute %d\n", kind);
    exit(1);
}

static uint8_t *value(uint16_t kind) { return (uint8_t *)find(kind) + NLA_HDRLEN; }

static int gets_through(void) { return rand() % 100 >= percent; }

/* The driver knows radio N as 42:00:00:00:N:00, and its interface has that address with 02 in front. */
static void deliver(int radio) {
    const uint8_t address[6] = {0x42, 0, 0, 0, radio, 0};
    const uint32_t rate = 0;
    begin(family, CMD_FRAME);
    put(RECEIVER, address, sizeof address);
    put(FRAME, value(FRAME), find(FRAME)->nla_len - NLA_HDRLEN);
    put(RX_RATE, &rate, sizeof rate);
    put(SIGNAL, &signal_dbm, sizeof signal_dbm);
    finish();
}

/* Leaves in `rates` the tries that were made. */
static int try_unicast(struct rate *rates, int is_in_range) {
    int arrived = 0;
    for (struct rate *rate = rates; rate < rates + RATES; rate++) {
        int allowed = rate->index < 0 ? 0 : rate->tries;
        for (rate->tries = 0; rate->tries < allowed && !arrived; rate->tries++) arrived = is_in_range && gets_through();
        if (rate->tries == 0) rate->index = -1;
    }
    return arrived;
}

static void carry(void) {
    const uint8_t *destination = value(FRAME) + 4;
    int sender = value(TRANSMITTER)[4];
    struct rate rates[RATES];
    uint32_t flags;
    memcpy(rates, value(TX_INFO), sizeof rates);
    memcpy(&flags, value(FLAGS), sizeof flags);
    if (destination[0] & 1) {
        for (int radio = sender - 1; radio <= sender + 1; radio += 2)
            if (radio >= 0 && radio < radios && gets_through()) deliver(radio);
    } else if (try_unicast(rates, abs(destination[4] - sender) == 1)) {
        deliver(destination[4]);
        if (!(flags & NO_ACK)) flags |= WAS_ACKED;
    }
    begin(family, CMD_TX_INFO);
    put(TRANSMITTER, value(TRANSMITTER), 6);
    put(FLAGS, &flags, sizeof flags);
    put(SIGNAL, &signal_dbm, sizeof signal_dbm);
    put(TX_INFO, rates, sizeof rates);
    put(COOKIE, value(COOKIE), sizeof(uint64_t));
    finish();
}

int main(int count, char **words) {
    if (count != 3) return 2;
    radios = atoi(words[1]);
    percent = atoi(words[2]);
    const int room = 8 << 20;
    kernel = socket(AF_NETLINK, SOCK_RAW, NETLINK_GENERIC);
    setsockopt(kernel, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room);
    begin(GENL_ID_CTRL, CTRL_CMD_GETFAMILY);
    put(CTRL_ATTR_FAMILY_NAME, "MAC80211_HWSIM", sizeof "MAC80211_HWSIM");
    finish();
    if (recv(kernel, &in, sizeof in, 0) < 0 || in.header.nlmsg_type != GENL_ID_CTRL) {
        fputs("medium: mac80211_hwsim is not loaded\n", stderr);
        return 1;
    }
    memcpy(&family, value(CTRL_ATTR_FAMILY_ID), sizeof family);
    begin(family, CMD_REGISTER);
    finish();
    /* Errors come back for radios that are off, and need no answer. */
    for (;;)
        if (recv(kernel, &in, sizeof in, 0) > 0 && in.header.nlmsg_type == family && in.bytes[NLMSG_HDRLEN] == CMD_FRAME)
            carry();
}

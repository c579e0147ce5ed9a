/* cable PORT NAME: makes the tap device NAME, whose frames cross the serial port PORT, each after its length.
 * So two machines share an Ethernet link, and neither has a network device. */
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

static unsigned char buffer[2 + 0xffff];

static void fail(const char *what) {
    perror(what);
    exit(1);
}

static void read_port(int port, size_t count) {
    for (size_t done = 0; done < count;) {
        ssize_t got = read(port, buffer + done, count - done);
        if (got < 0) fail("read the port");
        /* It gives nothing until the host's end is connected. */
        if (got == 0) usleep(10000);
        done += got;
    }
}

static void port_to_tap(int port, int tap) {
    for (;;) {
        read_port(port, 2);
        size_t length = buffer[0] << 8 | buffer[1];
        read_port(port, length);
        /* A tap that is down refuses the frame, which is then lost as on a real cable. */
        if (write(tap, buffer, length) < 0) continue;
    }
}

static void tap_to_port(int tap, int port) {
    for (;;) {
        ssize_t length = read(tap, buffer + 2, sizeof buffer - 2);
        if (length < 0) fail("read the tap");
        buffer[0] = length >> 8;
        buffer[1] = length & 0xff;
        if (write(port, buffer, 2 + length) != 2 + length) fail("write the port");
    }
}

int main(int count, char **words) {
    if (count != 3) return 2;
    struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI};
    snprintf(request.ifr_name, IFNAMSIZ, "%s", words[2]);
    int port = open(words[1], O_RDWR), tap = open("/dev/net/tun", O_RDWR);
    if (port < 0) fail(words[1]);
    if (tap < 0 || ioctl(tap, TUNSETIFF, &request) < 0) fail("make the tap");
    /* The caller goes on once the device exists. */
    if (fork() == 0) port_to_tap(port, tap);
    if (fork() == 0) tap_to_port(tap, port);
    return 0;
}

// A wide-area link for kernels without netem, and plain TCP to measure it with.
//
//   wan line TUN TUN MILLISECONDS MBITS   joins two new tun devices, with that round trip and rate
//   wan serve PORT                        answers each request, a count, with that many bytes
//   wan fetch IP PORT MIB                 prints the seconds that so much takes, the connection included
//   wan ping IP PORT                      prints the mean milliseconds of a round trip
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

enum { MIB = 1 << 20, MTU = 1500, SLOTS = 1 << 16, BATCH = 64, PINGS = 30 };
// How long the bottleneck's queue may be, in round trips. It drops what comes beyond that.
static const double QUEUE = 1;
static const double SHORTEST_SLEEP = 200e-6;

typedef struct { double due; ssize_t length; char bytes[MTU]; } Packet;
typedef struct { int from, to; size_t head, tail; double busy_until; Packet packets[SLOTS]; } Direction;

static char buffer[MIB];

static int must(int result, const char *what) {
    if (result < 0) perror(what), exit(1);
    return result;
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static int tun(const char *name) {
    struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI};
    strncpy(request.ifr_name, name, IFNAMSIZ - 1);
    int device = must(open("/dev/net/tun", O_RDWR | O_NONBLOCK), "/dev/net/tun");
    return must(ioctl(device, TUNSETIFF, &request), name), device;
}

// Takes in what has been sent and delivers what is due. Returns when the next packet is due.
static double carry(Direction *d, double round_trip, double bytes_per_second) {
    double time = now();
    for (int i = 0; i < BATCH; i++) {
        Packet *packet = &d->packets[d->head % SLOTS];
        if ((packet->length = read(d->from, packet->bytes, MTU)) <= 0) break;
        if (d->busy_until < time) d->busy_until = time;
        if (d->busy_until - time > QUEUE * round_trip || d->head - d->tail == SLOTS - 1) continue;
        d->busy_until += packet->length / bytes_per_second;
        packet->due = d->busy_until + round_trip / 2, d->head++;
    }
    for (; d->tail != d->head; d->tail++) {
        Packet *packet = &d->packets[d->tail % SLOTS];
        if (packet->due > time) return packet->due;
        if (write(d->to, packet->bytes, packet->length) < 0) continue;  // The device is not up yet.
    }
    return time + 1;
}

static void line(int one, int other, double round_trip, double bytes_per_second) {
    static Direction there, back;
    there.from = back.to = one, there.to = back.from = other;
    for (;;) {
        double a = carry(&there, round_trip, bytes_per_second), b = carry(&back, round_trip, bytes_per_second);
        double pause = (a < b ? a : b) - now();
        pause = pause < SHORTEST_SLEEP ? SHORTEST_SLEEP : pause > 0.5 ? 0.5 : pause;
        struct pollfd devices[] = {{.fd = one, .events = POLLIN}, {.fd = other, .events = POLLIN}};
        ppoll(devices, 2, &(struct timespec){.tv_nsec = pause * 1e9}, NULL);
    }
}

static int tcp(const char *ip, const char *port, int (*attach)(int, const struct sockaddr *, socklen_t)) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(port)), .sin_addr = {inet_addr(ip)}};
    int stream = must(socket(AF_INET, SOCK_STREAM, 0), "socket");
    setsockopt(stream, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return must(attach(stream, (struct sockaddr *)&address, sizeof address), ip), stream;
}

static int bind_to(int stream, const struct sockaddr *address, socklen_t length) { return bind(stream, address, length); }
static int connect_to(int stream, const struct sockaddr *address, socklen_t length) { return connect(stream, address, length); }

static void serve(int listener) {
    must(listen(listener, 1), "listen");
    for (;;) {
        int stream = must(accept(listener, NULL, NULL), "accept");
        for (int64_t left; recv(stream, &left, sizeof left, MSG_WAITALL) == sizeof left;)
            while (left > 0) left -= must(write(stream, buffer, left < MIB ? left : MIB), "write");
        close(stream);
    }
}

static void fetch(int stream, int64_t left) {
    must(write(stream, &left, sizeof left), "write");
    for (int count; left > 0; left -= count)
        if (!(count = must(read(stream, buffer, MIB), "read"))) fputs("wan: the stream ended early\n", stderr), exit(1);
}

int main(int count, char **words) {
    if (count == 6 && !strcmp(words[1], "line")) {
        line(tun(words[2]), tun(words[3]), atof(words[4]) / 1e3, atof(words[5]) * 1e6 / 8);
    } else if (count == 3 && !strcmp(words[1], "serve")) {
        serve(tcp("0.0.0.0", words[2], bind_to));
    } else if (count == 5 && !strcmp(words[1], "fetch")) {
        double start = now();
        fetch(tcp(words[2], words[3], connect_to), atoll(words[4]) * MIB);
        printf("%.3f\n", now() - start);
    } else if (count == 4 && !strcmp(words[1], "ping")) {
        int stream = tcp(words[2], words[3], connect_to);
        double start = now();
        for (int i = 0; i < PINGS; i++) fetch(stream, 1);
        printf("%.2f\n", (now() - start) * 1e3 / PINGS);
    } else {
        return fputs("usage: wan line|serve|fetch|ping ...; see the top of wan.c\n", stderr), 2;
    }
}

// An NFS client that holds one file open, and takes commands on standard input.
// Usage: nfs URL. It answers each line with "ok", perhaps with a result, or "error" and why.
//
//	open PATH, create PATH
//	write OFFSET TEXT, read OFFSET COUNT, commit, lock OFFSET COUNT, unlock OFFSET COUNT
//	stat PATH, mkdir PATH, unlink PATH, rename PATH PATH
//
// libnfs does not reclaim an NFSv4 open after a restart. So these NFSv4 requests go by the
// file's handle alone, each on a new connection. They also show what libnfs hides.
//
//	read4 OFFSET COUNT, stable4 OFFSET TEXT, commit4 (gives the verifier), id4 (gives fsid and fileid)
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>

#include <nfsc/libnfs.h>
#include <nfsc/libnfs-raw.h>
#include <nfsc/libnfs-raw-nfs4.h>

// libnfs hands this out, and leaves its definition to the caller.
struct nfs_fh {
	int len;
	char *val;
};

static struct nfs_context *nfs;
static struct nfs_url *url;
static struct nfsfh *file;
static char buffer[1 << 16];

static void print_hex(const char *bytes, unsigned count) {
	while (count--)
		printf("%02x", (unsigned char)*bytes++);
}

static void connected(struct rpc_context *rpc, int status, void *data, void *done) {
	*(int *)done = status == RPC_STATUS_SUCCESS ? 1 : -1;
}

static void answered(struct rpc_context *rpc, int status, void *data, void *done) {
	connected(rpc, status, data, done);
	if (status != RPC_STATUS_SUCCESS)
		return;
	COMPOUND4res *res = data;
	if (res->status != NFS4_OK) {
		printf("error %s", nfsstat4_to_str(res->status));
		return;
	}
	printf("ok ");
	nfs_resop4 *op = &res->resarray.resarray_val[1];
	if (op->resop == OP_READ) {
		READ4resok *r = &op->nfs_resop4_u.opread.READ4res_u.resok4;
		printf("%.*s", r->data.data_len, r->data.data_val);
	} else if (op->resop == OP_COMMIT) {
		print_hex(op->nfs_resop4_u.opcommit.COMMIT4res_u.resok4.writeverf, sizeof(verifier4));
	} else if (op->resop == OP_GETATTR) {
		attrlist4 *a = &op->nfs_resop4_u.opgetattr.GETATTR4res_u.resok4.obj_attributes.attr_vals;
		print_hex(a->attrlist4_val, a->attrlist4_len);
	}
}

static int await(struct rpc_context *rpc, int *done) {
	while (!*done) {
		struct pollfd p = {rpc_get_fd(rpc), rpc_which_events(rpc)};
		if (poll(&p, 1, -1) < 0 || rpc_service(rpc, p.revents) < 0)
			return 0;
	}
	return *done > 0;
}

static void request4(nfs_argop4 op) {
	struct nfs_fh *fh = nfs_get_fh(file);
	nfs_argop4 ops[] = {{OP_PUTFH, {.opputfh = {{fh->len, fh->val}}}}, op};
	COMPOUND4args args = {.argarray = {2, ops}};
	struct rpc_context *rpc = rpc_init_context();
	int up = 0, done = 0;
	if (rpc_connect_async(rpc, url->server, 2049, connected, &up) || !await(rpc, &up) ||
	    rpc_nfs4_compound_async(rpc, answered, &args, &done) || !await(rpc, &done))
		printf("error no answer");
	rpc_destroy_context(rpc);
}

// run_raw reports whether it knows the command.
static int run_raw(const char *command, uint64_t offset, char *second) {
	uint32_t ids = 1 << FATTR4_FSID | 1 << FATTR4_FILEID;
	if (!strcmp(command, "read4"))
		request4((nfs_argop4){OP_READ, {.opread = {.offset = offset, .count = atoi(second)}}});
	else if (!strcmp(command, "stable4"))
		request4((nfs_argop4){OP_WRITE, {.opwrite = {.offset = offset, .stable = FILE_SYNC4, .data = {strlen(second), second}}}});
	else if (!strcmp(command, "commit4"))
		request4((nfs_argop4){OP_COMMIT});
	else if (!strcmp(command, "id4"))
		request4((nfs_argop4){OP_GETATTR, {.opgetattr = {{1, &ids}}}});
	else
		return 0;
	return 1;
}

static void run(const char *command, char *first, char *second) {
	uint64_t offset = strtoull(first, NULL, 10);
	if (run_raw(command, offset, second))
		return;
	int result;
	memset(buffer, 0, sizeof buffer);
	if (!strcmp(command, "open")) {
		result = nfs_open(nfs, first, O_RDWR, &file);
	} else if (!strcmp(command, "create")) {
		result = nfs_create(nfs, first, O_RDWR, 0666, &file);
	} else if (!strcmp(command, "write")) {
		result = nfs_pwrite(nfs, file, offset, strlen(second), second);
	} else if (!strcmp(command, "read")) {
		result = nfs_pread(nfs, file, offset, atoi(second), buffer);
	} else if (!strcmp(command, "commit")) {
		result = nfs_fsync(nfs, file);
	} else if (!strcmp(command, "lock") || !strcmp(command, "unlock")) {
		struct nfs4_flock lock = {*command == 'l' ? F_WRLCK : F_UNLCK, SEEK_SET, 0, offset, atoi(second)};
		result = nfs_fcntl(nfs, file, NFS4_F_SETLK, &lock);
	} else if (!strcmp(command, "stat")) {
		struct nfs_stat_64 st = {0};
		result = nfs_stat64(nfs, first, &st);
		sprintf(buffer, "%" PRIu64, st.nfs_size);
	} else if (!strcmp(command, "mkdir")) {
		result = nfs_mkdir(nfs, first);
	} else if (!strcmp(command, "unlink")) {
		result = nfs_unlink(nfs, first);
	} else if (!strcmp(command, "rename")) {
		result = nfs_rename(nfs, first, second);
	} else {
		exit(2);
	}
	if (result < 0)
		printf("error %s: %s", strerror(-result), nfs_get_error(nfs));
	else
		printf("ok %s", buffer);
}

int main(int argc, char **argv) {
	nfs = nfs_init_context();
	nfs_set_dircache(nfs, 0);
	nfs_set_autoreconnect(nfs, -1);
	if (argc != 2 || !(url = nfs_parse_url_dir(nfs, argv[1])) || nfs_mount(nfs, url->server, url->path)) {
		printf("error %s\n", nfs_get_error(nfs));
		return 1;
	}
	static char line[1 << 16];
	for (puts("ok"); fflush(stdout), fgets(line, sizeof line, stdin); puts("")) {
		char *command = strtok(line, " \n"), *first = strtok(NULL, " \n"), *second = strtok(NULL, "\n");
		run(command, first ? first : "", second ? second : "");
	}
	return 0;
}

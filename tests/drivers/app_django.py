import os
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.db import IntegrityError, InternalError, connection, models, transaction
from django.db.transaction import TransactionManagementError

url = urlsplit(os.environ["DATABASE_URL"])
database = {"NAME": url.path[1:], "USER": url.username, "HOST": url.hostname, "PORT": url.port}
database["ENGINE"] = "django.db.backends.postgresql"
settings.configure(DATABASES={"default": database}, INSTALLED_APPS=["__main__"])
django.setup()


# docs: start
current_tenant = ContextVar("tenant", default="")


@contextmanager
def as_tenant(tenant):
    outer = current_tenant.get()
    current_tenant.set(str(tenant))
    send_tenant()
    try:
        yield
    finally:
        current_tenant.set(outer)
        # A transaction that has failed takes no statement, and its rollback brings the outer tenant back.
        with suppress(InternalError, TransactionManagementError):
            send_tenant()


def send_tenant():
    with connection.cursor() as cursor:
        cursor.execute("SELECT set_config('arelay.tenant_id', %s, false)", [current_tenant.get()])
# docs: end


class Project(models.Model):
    tenant_id = models.IntegerField()
    code = models.TextField()
    name = models.TextField()

    class Meta:
        db_table = "projects"


class Label(models.Model):
    tenant_id = models.IntegerField()
    name = models.TextField()

    class Meta:
        db_table = "labels"


class Task(models.Model):
    tenant_id = models.IntegerField()
    project = models.ForeignKey(Project, models.CASCADE)
    title = models.TextField()
    labels = models.ManyToManyField(Label, db_table="task_labels")

    class Meta:
        db_table = "tasks"


class Note(models.Model):
    task = models.ForeignKey(Task, models.CASCADE)
    body = models.TextField()

    class Meta:
        db_table = "notes"


with as_tenant(1):
    alpha = Project.objects.create(code="alpha", name="Alpha")
    alpha.name = "Saved"
    alpha.save()
    beta = Project.objects.create(code="beta", name="Beta")
    tasks = Task.objects.bulk_create([Task(project=alpha, title=f"a{number}") for number in range(1, 7)])
    doomed = Task.objects.create(project=beta, title="b")
    Note.objects.bulk_create([Note(task=tasks[0], body="kept"), Note(task=doomed, body="gone")])
    red = Label.objects.create(name="red")
    tasks[0].labels.add(red)
    tasks[0].labels.remove(red)
    tasks[0].labels.add(red)
    beta.delete()

with as_tenant(1):
    again = [Project(code="beta", name="Again"), Project(code="gamma", name="New")]
    key = ["tenant_id", "code"]
    Project.objects.bulk_create(again, update_conflicts=True, unique_fields=key, update_fields=["name"])
    with as_tenant(2):
        assert (Project.objects.count(), Note.objects.count()) == (0, 0)
        Project.objects.create(code="alpha", name="Inner")
    with suppress(IntegrityError), as_tenant(2):
        Task.objects.create(project=alpha, title="crossing")
    Project.objects.create(code="delta", name="Outer")
    # Outside a transaction this is a cursor WITH HOLD, which PgBouncer does not keep.
    with transaction.atomic() if "ARELAY_POOLED" in os.environ else nullcontext():
        for task in Task.objects.iterator(chunk_size=2):
            task.title = task.title.upper()
            task.save()

with as_tenant(1):
    committed = []
    with transaction.atomic(durable=True):
        transaction.on_commit(lambda: committed.append(Project.objects.count()))
    assert committed == [Project.objects.count()] and not connection.in_atomic_block
    with suppress(IntegrityError), transaction.atomic(), as_tenant(2):
        Task.objects.create(project=alpha, title="crossing")
    assert Project.objects.filter(pk=alpha.id).exists()

for visit in range(20):
    with as_tenant(1):
        project = Project.objects.get(pk=alpha.id)
        assert project.name == ("Visited" if 10 < visit <= 15 else "Saved")
        assert [task.title for task in project.task_set.order_by("id")[:2]] == ["A1", "A2"]
        assert project.task_set.count() == 6 and project.task_set.exists()
        if visit in (10, 15):
            project.name = "Visited" if visit == 10 else "Saved"
            project.save()

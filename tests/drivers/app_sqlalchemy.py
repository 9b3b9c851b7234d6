from contextlib import suppress

from sqlalchemy import Column, ForeignKey, Integer, Table, Text, func, insert, select
from sqlalchemy.dialects import postgresql
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session, declarative_base, relationship
from sqlalchemy_tenant import engine

Base = declarative_base()
links = [Column("task_id", ForeignKey("tasks.id")), Column("label_id", ForeignKey("labels.id"))]
task_labels = Table("task_labels", Base.metadata, *links)


class Project(Base):
    __tablename__ = "projects"
    id = Column(Integer, primary_key=True)
    tenant_id = Column(Integer)
    code = Column(Text)
    name = Column(Text)
    tasks = relationship("Task", cascade="all, delete-orphan")


class Task(Base):
    __tablename__ = "tasks"
    id = Column(Integer, primary_key=True)
    tenant_id = Column(Integer)
    project_id = Column(ForeignKey("projects.id"))
    title = Column(Text)
    notes = relationship("Note", cascade="all, delete-orphan")
    labels = relationship("Label", secondary=task_labels)


class Note(Base):
    __tablename__ = "notes"
    id = Column(Integer, primary_key=True)
    task_id = Column(ForeignKey("tasks.id"))
    body = Column(Text)


class Label(Base):
    __tablename__ = "labels"
    id = Column(Integer, primary_key=True)
    tenant_id = Column(Integer)
    name = Column(Text)


with Session(engine, info={"tenant": 1}) as session:
    alpha = Project(code="alpha", name="Alpha")
    beta = Project(code="beta", name="Beta", tasks=[Task(title="b", notes=[Note(body="gone")])])
    session.add_all([alpha, beta])
    session.commit()
    alpha.name = "Saved"
    rows = [{"project_id": alpha.id, "title": f"a{number}"} for number in range(1, 7)]
    first = session.scalars(insert(Task).returning(Task, sort_by_parameter_order=True), rows).all()[0]
    first.notes.append(Note(body="kept"))
    red = Label(name="red")
    for change in [first.labels.append, first.labels.remove, first.labels.append]:
        change(red)
        session.flush()
    session.delete(beta)
    session.commit()

    again = postgresql.insert(Project).values([{"code": "beta", "name": "Again"}, {"code": "gamma", "name": "New"}])
    key = ["tenant_id", "code"]
    session.execute(again.on_conflict_do_update(index_elements=key, set_={"name": again.excluded.name}))
    with Session(engine, info={"tenant": 2}) as inner:
        assert [inner.scalar(select(func.count()).select_from(table)) for table in (Project, Note)] == [0, 0]
        inner.add(Project(code="alpha", name="Inner"))
        inner.commit()
        with suppress(IntegrityError):
            inner.add(Task(project_id=alpha.id, title="crossing"))
            inner.commit()
    session.add(Project(code="delta", name="Outer"))
    for task in session.scalars(select(Task).execution_options(yield_per=2)):
        task.title = task.title.upper()
    session.commit()
    alpha_id = alpha.id

for visit in range(20):
    with Session(engine, info={"tenant": 1}) as session:
        project, tasks = session.get(Project, alpha_id), select(Task).filter_by(project_id=alpha_id)
        assert project.name == ("Visited" if 10 < visit <= 15 else "Saved")
        assert [task.title for task in session.scalars(tasks.order_by(Task.id).limit(2))] == ["A1", "A2"]
        assert session.scalar(select(func.count(Task.id)).filter_by(project_id=alpha_id)) == len(project.tasks) == 6
        if visit in (10, 15):
            project.name = "Visited" if visit == 10 else "Saved"
        session.commit()
